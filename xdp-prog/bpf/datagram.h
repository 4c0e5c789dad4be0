// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Finds the UDP datagram in a frame, if it is a plain one that could be a client's query.
#pragma once

#include "checksum.h"
#include "common.h"

#define ETHERTYPE_IPV4 0x0800
#define ETHERTYPE_IPV6 0x86dd
#define ETHERTYPE_VLAN 0x8100
#define ETHERTYPE_QINQ 0x88a8
#define ETHERNET_LENGTH 14
#define MAX_TAGS 2
#define MAX_LINK (ETHERNET_LENGTH + 4L * MAX_TAGS)
// The more-fragments flag and the fragment offset.
#define FRAGMENT_MASK 0x3fff
// The longest frame that an AF_XDP worker is sure to have room for.
#define MAX_FRAME (MAX_LINK + DNS_AT + MAX_QUERY)

struct datagram {
	struct listener_key to;
	struct prefix_v6 from;
	// Where the IP header is in the frame, and where it belongs in `work.packet`.
	__u32 ip_at;
	__u32 work_at;
	__u32 message_length;
	__u64 frame_length;
};

static __always_inline bool read_udp(const __u8 *udp, __u32 room, struct datagram *datagram)
{
	datagram->to.port = AT16(udp, 2);
	datagram->message_length = room - 8;
	return AT16(udp, 0) != 0 && bpf_ntohs(AT16(udp, 4)) == room && room - 8 <= MAX_QUERY;
}

static __always_inline bool read_ipv4(const __u8 *ip, const __u8 *end, struct datagram *datagram)
{
	if (ip + 28 > end || ip[0] != 0x45 || ip[9] != PROTOCOL_UDP ||
	    AT16(ip, 6) & bpf_htons(FRAGMENT_MASK))
		return false;
	// "This network", loopback, multicast and what lies above it cannot be a client.
	if (ip[12] == 0 || ip[12] == 127 || ip[12] >= 224)
		return false;
	datagram->work_at = V4_AT;
	datagram->from.length = 32;
	datagram->from.address[0] = AT32(ip, 12);
	datagram->to.address[0] = AT32(ip, 16);
	return read_udp(ip + 20, bpf_ntohs(AT16(ip, 2)) - 20, datagram);
}

static __always_inline bool read_ipv6(const __u8 *ip, const __u8 *end, struct datagram *datagram)
{
	if (ip + 48 > end || ip[0] >> 4 != 6 || ip[6] != PROTOCOL_UDP)
		return false;
	// Nor can multicast, or ::/64 with its unspecified, loopback and IPv4-mapped addresses.
	if (ip[8] == 0xff || AT64(ip, 8) == 0)
		return false;
	datagram->work_at = V6_AT;
	datagram->from.length = 128;
	datagram->to.is_v6 = 1;
#pragma unroll
	for (long word = 0; word < 4; word++) {
		datagram->from.address[word] = AT32(ip, 8 + 4 * word);
		datagram->to.address[word] = AT32(ip, 24 + 4 * word);
	}
	return read_udp(ip + 40, bpf_ntohs(AT16(ip, 4)), datagram);
}

// Fragments, IP options and extension headers fail here, and reach the socket tier.
static __always_inline bool read_frame(const __u8 *frame, const __u8 *end,
				       struct datagram *datagram)
{
	__u32 at = ETHERNET_LENGTH;

	// The verifier refuses to subtract pointers in 32 bits, which the compiler would.
	datagram->frame_length = bounded(end - frame, ~0ULL);
	if (frame + MAX_LINK > end || datagram->frame_length > MAX_FRAME)
		return false;
	// No reply goes to a group's address.
	if (frame[6] & 1)
		return false;
	__be16 type = AT16(frame, 12);

#pragma unroll
	for (int tags = 0; tags < MAX_TAGS; tags++) {
		if (type != bpf_htons(ETHERTYPE_VLAN) && type != bpf_htons(ETHERTYPE_QINQ))
			break;
		type = AT16(frame, ETHERNET_LENGTH + 2 + 4L * tags);
		at += 4;
	}
	datagram->ip_at = at;
	if (type == bpf_htons(ETHERTYPE_IPV4))
		return read_ipv4(frame + bounded(at, 31), end, datagram);
	return type == bpf_htons(ETHERTYPE_IPV6) &&
	       read_ipv6(frame + bounded(at, 31), end, datagram);
}
