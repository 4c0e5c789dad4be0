// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Finishes a reply around records from the table. The bytes must equal those of
// dataplane/fastpath/src/reply.rs and frame.rs.
#pragma once

#include "checksum.h"
#include "common.h"
#include "cookie.h"
#include "query.h"
#include "table.h"

#define OPTION_ERROR 15
#define ERROR_BLOCKED 15
#define HOP_LIMIT 64
#define DONT_FRAGMENT 0x4000

// Writes the DNS header and OPT, and returns the message's length.
static __always_inline __u32 finish_message(struct work *work)
{
	__u8 *dns = work->packet + DNS_AT;
	__u8 stored_flags = work->shape >> 24;
	// RFC 6840 section 5.8: AD only for a client that set AD or DO.
	__u8 may_have_ad = (dns[3] & FLAG_AD) | work->dnssec_ok / (FLAG_DO / FLAG_AD);
	__u32 length = 12 + work->name_length + 4 + (work->shape & FIELD_MASK);

	// The table keeps AA in the top bit.
	dns[2] = FLAG_QR | (dns[2] & FLAG_RD) | (stored_flags >> 7 << 2) |
		 work->is_limited * FLAG_TC;
	dns[3] = FLAG_RA | (dns[3] & FLAG_CD) | (stored_flags & (may_have_ad | RCODE_MASK));
	// The counts were zero, so their low bytes are enough.
	dns[7] = work->shape >> 32;
	dns[9] = work->shape >> 40;
	if (!work->opt_length)
		return length;

	__u8 *opt = dns + bounded(length, OFFSET_MASK);

	opt[0] = 0;
	AT16(opt, 1) = bpf_htons(TYPE_OPT);
	AT64(opt, 3) = bpf_htons(MAX_UDP_REPLY) | (__u64)work->dnssec_ok << 32;
	__u64 end = OPT_LENGTH;

	if (work->opt_length > OPT_LENGTH) {
		AT32(opt, OPT_LENGTH) = bpf_htonl(OPTION_COOKIE << 16 | COOKIE_LENGTH);
		__builtin_memcpy((any64 *)(opt + OPT_LENGTH + 4), work->cookie, COOKIE_LENGTH);
		end += 4 + COOKIE_LENGTH;
	}
	if (work->shape & BLOCKED) {
		AT32(opt, end) = bpf_htonl(OPTION_ERROR << 16 | 2);
		AT16(opt, end + 4) = bpf_htons(ERROR_BLOCKED);
		end += ERROR_LENGTH;
	}
	opt[OPT_LENGTH - 1] = end - OPT_LENGTH;
	return length + end;
}

static __always_inline void turn_ipv4(struct work *work, __u32 udp_length)
{
	__u8 *ip = work->packet + V4_AT;
	__u64 addresses = AT64(ip, 12);

	AT16(ip, 0) = bpf_htons(0x4500);
	AT16(ip, 2) = bpf_htons(20 + udp_length);
	AT32(ip, 4) = bpf_htonl(DONT_FRAGMENT);
	AT32(ip, 8) = bpf_htonl(HOP_LIMIT << 24 | PROTOCOL_UDP << 16);
	AT64(ip, 12) = addresses << 32 | addresses >> 32;
	AT16(ip, 10) = ~sum_ipv4_header(work);
}

static __always_inline void turn_ipv6(struct work *work, __u32 udp_length)
{
	__u8 *ip = work->packet + V6_AT;
	__u64 source[2] = {AT64(ip, 8), AT64(ip, 16)};

	AT32(ip, 0) = bpf_htonl(0x60000000);
	AT16(ip, 4) = bpf_htons(udp_length);
	ip[7] = HOP_LIMIT;
	AT64(ip, 8) = AT64(ip, 24);
	AT64(ip, 16) = AT64(ip, 32);
	AT64(ip, 24) = source[0];
	AT64(ip, 32) = source[1];
}

// Completes the packet from the IP header on, and returns the length of its DNS message.
__noinline int finish_reply(struct work *work, __u32 is_v6)
{
	if (!work)
		return 0;
	__u8 *udp = work->packet + UDP_AT;
	__u32 length = finish_message(work);
	__u32 ports = AT32(udp, 0);

	AT32(udp, 0) = ports << 16 | ports >> 16;
	AT32(udp, 4) = bpf_htons(8 + length);
	if (is_v6)
		turn_ipv6(work, 8 + length);
	else
		turn_ipv4(work, 8 + length);
	__u16 sum =
		~fold((__u64)sum_pseudo_header(work, is_v6) + (__u16)sum_datagram(work, length));

	// RFC 768: a checksum of zero is sent as all ones.
	AT16(udp, 6) = sum ?: 0xffff;
	return (int)length;
}
