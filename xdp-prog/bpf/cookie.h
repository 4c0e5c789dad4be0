// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Server cookies (RFC 7873, RFC 9018), as dataplane/fastpath/src/cookie.rs makes them.
#pragma once

#include "common.h"

#define COOKIE_LENGTH 24
// In seconds (RFC 9018 section 4.3).
#define COOKIE_RENEWAL 1800
#define COOKIE_LIFETIME 3600
#define COOKIE_SKEW 300

enum cookie {
	COOKIE_MALFORMED,
	COOKIE_UNPROVEN,
	COOKIE_VALID
};

static __always_inline __u64 rotate(__u64 word, int bits)
{
	return word << bits | word >> (64 - bits);
}

static __always_inline void sip_rounds(__u64 *v, int count)
{
#pragma nounroll
	for (int round = 0; round < count; round++) {
		v[0] += v[1];
		v[2] += v[3];
		v[1] = rotate(v[1], 13) ^ v[0];
		v[3] = rotate(v[3], 16) ^ v[2];
		v[0] = rotate(v[0], 32) + v[3];
		v[2] += v[1];
		v[1] = rotate(v[1], 17) ^ v[2];
		v[3] = rotate(v[3], 21) ^ v[0];
		v[2] = rotate(v[2], 32);
	}
}

static __always_inline void sip_absorb(__u64 *v, __u64 word)
{
	v[3] ^= word;
	sip_rounds(v, 2);
	v[0] ^= word;
}

// Sets the cookie's last word: SipHash-2-4 over the other two and the client's address.
__noinline int seal_cookie(struct work *work, const struct controls *controls, __u32 is_v6)
{
	if (!work || !controls)
		return 0;
	const __u64 *key = controls->cookie_secret;
	__u64 v[4] = {key[0] ^ 0x736f6d6570736575, key[1] ^ 0x646f72616e646f6d,
		      key[0] ^ 0x6c7967656e657261, key[1] ^ 0x7465646279746573};

	sip_absorb(v, work->cookie[0]);
	sip_absorb(v, work->cookie[1]);
	if (is_v6) {
		sip_absorb(v, AT64(work->packet, V6_AT + 8));
		sip_absorb(v, AT64(work->packet, V6_AT + 16));
	}
	sip_absorb(v, is_v6 ? 32ULL << 56 : 20ULL << 56 | AT32(work->packet, V4_AT + 12));
	v[2] ^= 0xff;
	sip_rounds(v, 4);
	work->cookie[2] = v[0] ^ v[1] ^ v[2] ^ v[3];
	return 0;
}

// Judges the query's cookie, and prepares the reply's.
__noinline int answer_cookie(struct work *work, const struct controls *controls, __u32 is_v6)
{
	if (!work || !controls)
		return COOKIE_MALFORMED;
	const __u8 *option = work->packet + DNS_AT + bounded(work->cookie_at, OFFSET_MASK);
	__u32 length = bpf_ntohs(AT16(option, 2));
	__u32 now = bpf_ktime_get_coarse_ns() / 1000000000 + controls->clock_offset;
	__u32 age = now - bpf_ntohl(AT32(option, 16)) + COOKIE_SKEW;
	bool is_valid = false;

	if (length != 8 && (length < 16 || length > 40))
		return COOKIE_MALFORMED;
	work->opt_length += 4 + COOKIE_LENGTH;
	work->cookie[0] = AT64(option, 4);
	if (length == COOKIE_LENGTH && option[12] == 1 && age <= COOKIE_SKEW + COOKIE_LIFETIME) {
		work->cookie[1] = AT64(option, 12);
		seal_cookie(work, controls, is_v6);
		is_valid = work->cookie[2] == AT64(option, 20);
	}
	if (!is_valid || age > COOKIE_SKEW + COOKIE_RENEWAL) {
		work->cookie[1] = 1 | (__u64)bpf_htonl(now) << 32;
		seal_cookie(work, controls, is_v6);
	}
	return is_valid ? COOKIE_VALID : COOKIE_UNPROVEN;
}
