// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Recognises the plain queries that the table can answer. Whatever is unusual or wrong is left
// to dataplane/fastpath/src/query.rs, which decides what it deserves.
#pragma once

#include "common.h"

#define TYPE_OPT 41
#define CLASS_IN 1
#define OPT_LENGTH 11
#define OPTION_COOKIE 10
#define MAX_OPTIONS 8
#define CLASSIC_UDP_SIZE 512

// The third and fourth bytes of a message.
#define FLAG_QR 0x80
#define OPCODE_MASK 0x78
#define FLAG_TC 0x02
#define FLAG_RD 0x01
#define FLAG_RA 0x80
#define FLAG_AD 0x20
#define FLAG_CD 0x10
#define RCODE_MASK 0x0f
// The seventh byte after an OPT record's name.
#define FLAG_DO 0x80

// The length of the question's name, or 0 if it is compressed or too long.
static __always_inline int measure_name(const struct work *work)
{
	__u64 end = 0;

#pragma nounroll
	for (int labels = 0; labels < 128; labels++) {
		__u8 label = work->packet[NAME_AT + bounded(end, 0xff)];

		end += 1 + label;
		if (label > 63 || end > 255)
			return 0;
		if (label == 0)
			return (int)end;
	}
	return 0;
}

static __always_inline __u64 lower_case(__u64 word)
{
	const __u64 each = 0x0101010101010101;
	__u64 low = word & (0x7f * each);
	__u64 from_a = low + (0x80 - 'A') * each;
	__u64 past_z = low + (0x7f - 'Z') * each;

	return word | (from_a & ~past_z & ~word & (0x80 * each)) >> 2;
}

// Fills `work->name`, and returns its length in words.
static __always_inline int fold_name(struct work *work)
{
	__u32 words = (work->name_length + 7) / 8;

#pragma nounroll
	for (__u64 index = 0; index < NAME_WORDS && index < words; index++)
		work->name[index] = lower_case(AT64(work->packet, NAME_AT + index * 8));
	work->name[bounded(words - 1, NAME_WORDS - 1)] &= ~0ULL >> (-work->name_length * 8 & 63);
	return (int)words;
}

// Reads an OPT record of version 0 at `at`, whose well-formed options end the message.
static __always_inline int read_opt(struct work *work, __u32 at)
{
	const __u8 *opt = work->packet + DNS_AT + bounded(at, OFFSET_MASK);
	__u32 size = bpf_ntohs(AT16(opt, 3));

	at += OPT_LENGTH;
	if (opt[0] != 0 || AT16(opt, 1) != bpf_htons(TYPE_OPT) || opt[6] != 0 ||
	    at + bpf_ntohs(AT16(opt, 9)) != work->query_length)
		return false;
	work->dnssec_ok = opt[7] & FLAG_DO;
	if (size > CLASSIC_UDP_SIZE)
		work->reply_limit = size < MAX_UDP_REPLY ? size : MAX_UDP_REPLY;
#pragma nounroll
	for (int options = 0; options < MAX_OPTIONS && at < work->query_length; options++) {
		__u32 code = bpf_ntohs(AT16(work->packet, DNS_AT + bounded(at, OFFSET_MASK)));

		if (code == passed_option)
			return false;
		if (code == OPTION_COOKIE && !work->cookie_at)
			work->cookie_at = at;
		at += 4 + bpf_ntohs(AT16(work->packet, DNS_AT + bounded(at + 2, OFFSET_MASK)));
	}
	return at == work->query_length;
}

// Builds the key as dataplane/cache/src/table/key.rs does.
static __always_inline int read_query(struct work *work, __u32 group)
{
	const __u8 *dns = work->packet + DNS_AT;
	__u16 additional = bpf_ntohs(AT16(dns, 10));

	if (dns[2] & (FLAG_QR | OPCODE_MASK) || AT16(dns, 4) != bpf_htons(1) || AT32(dns, 6) != 0 ||
	    additional > 1)
		return false;
	__u32 name_length = measure_name(work);
	__u32 end = 12 + name_length + 4;
	const __u8 *tail = work->packet + NAME_AT + bounded(name_length, 0xff);

	if (name_length == 0 || AT16(tail, 2) != bpf_htons(CLASS_IN))
		return false;
	work->name_length = name_length;
	work->opt_length = additional * OPT_LENGTH;
	work->cookie_at = 0;
	work->dnssec_ok = 0;
	work->reply_limit = CLASSIC_UDP_SIZE;
	if (additional ? !read_opt(work, end) : end != work->query_length)
		return false;
	__u32 words = fold_name(work);

	work->qualifier = bpf_ntohs(AT16(tail, 0)) | (__u32)(work->dnssec_ok / FLAG_DO) << 16 |
			  (__u32)((dns[3] & FLAG_CD) / FLAG_CD) << 17 | words << 18 | group << 24;
	return true;
}
