// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Internet checksums (RFC 1071) over the packet in `struct work`.
#pragma once

#include "common.h"

#define PROTOCOL_UDP 17

static __always_inline __u64 halves(__u64 word)
{
	return (word & 0xffffffff) + (word >> 32);
}

static __always_inline __u16 fold(__u64 sum)
{
	sum = halves(halves(sum));
	sum = (sum & 0xffff) + (sum >> 16);
	return (__u16)(sum + (sum >> 16));
}

static __always_inline __u16 sum_ipv4_header(const struct work *work)
{
	const __u8 *packet = work->packet;

	return fold(AT32(packet, V4_AT) + halves(AT64(packet, V4_AT + 4)) +
		    halves(AT64(packet, V4_AT + 12)));
}

static __always_inline __u16 sum_pseudo_header(const struct work *work, bool is_v6)
{
	const __u8 *packet = work->packet;
	// The last eight bytes before UDP hold both IPv4 addresses, or the end of the IPv6 pair.
	__u64 sum = halves(AT64(packet, UDP_AT - 8));

	if (is_v6)
		sum += halves(AT64(packet, 8)) + halves(AT64(packet, 16)) +
		       halves(AT64(packet, 24));
	return fold(sum + bpf_htons(PROTOCOL_UDP) + AT16(packet, UDP_AT + 4));
}

// Sums the UDP header and a message of `length` bytes.
static __always_inline int sum_datagram(struct work *work, __u32 length)
{
	__u64 sum = 0;

	AT64(work->packet, DNS_AT + bounded(length, OFFSET_MASK)) = 0;
#pragma nounroll
	for (__u64 at = 0; at < 8 + MAX_QUERY && at < 8 + (__u64)length; at += 8)
		sum += halves(AT64(work->packet, UDP_AT + at));
	return fold(sum);
}

// A sender on this host that counts on checksum offload fails this too, and sockets answer it.
static __always_inline bool checksums_hold(struct work *work, bool is_v6)
{
	__u16 claimed = AT16(work->packet, UDP_AT + 6);
	__u16 pseudo = sum_pseudo_header(work, is_v6);

	if (!is_v6 && sum_ipv4_header(work) != 0xffff)
		return false;
	if (claimed == 0)
		return !is_v6;
	return fold((__u64)pseudo + (__u16)sum_datagram(work, work->query_length)) == 0xffff;
}
