// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The kernel tier. It takes only well-formed UDP for the daemon's own addresses, answers hits
// from the driver, and gives the rest to the queue's AF_XDP worker. When unsure, it passes.

#include "checksum.h"
#include "common.h"
#include "query.h"
#include "reply.h"
#include "table.h"

#define ETHERTYPE_IPV4 0x0800
#define ETHERTYPE_IPV6 0x86dd
#define ETHERTYPE_VLAN 0x8100
#define ETHERTYPE_QINQ 0x88a8
#define ETHERNET_LENGTH 14
#define MAX_TAGS 2
// The more-fragments flag and the fragment offset.
#define FRAGMENT_MASK 0x3fff
// The longest frame that an AF_XDP worker is sure to have room for.
#define MAX_FRAME (ETHERNET_LENGTH + 4 * MAX_TAGS + DNS_AT + MAX_QUERY)

struct datagram {
	struct listener_key to;
	struct prefix_v6 from;
	// Where the IP header is in the frame, and where it belongs in `work.packet`.
	__u32 ip_at;
	__u32 work_at;
	__u32 message_length;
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

static __always_inline __u8 *frame_start(const struct xdp_md *context)
{
	return (__u8 *)(long)context->data; // NOLINT(performance-no-int-to-ptr): the XDP ABI
}

static __always_inline __u8 *frame_end(const struct xdp_md *context)
{
	return (__u8 *)(long)context->data_end; // NOLINT(performance-no-int-to-ptr): the XDP ABI
}

static __always_inline __u64 frame_length(const struct xdp_md *context)
{
	// The verifier refuses to subtract pointers in 32 bits, which the compiler would.
	return bounded(frame_end(context) - frame_start(context), ~0ULL);
}

// Fragments, IP options and extension headers fail here, and reach the socket tier.
static __always_inline bool read_frame(const struct xdp_md *context, struct datagram *datagram)
{
	const __u8 *frame = frame_start(context);
	const __u8 *end = frame_end(context);
	__u32 at = ETHERNET_LENGTH;

	if (frame + ETHERNET_LENGTH + 4L * MAX_TAGS > end || frame_length(context) > MAX_FRAME)
		return false;
	// A reply swaps the two addresses, so neither may be a group's.
	if ((frame[0] | frame[6]) & 1)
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
	datagram->to.ifindex = context->ingress_ifindex;
	if (type == bpf_htons(ETHERTYPE_IPV4))
		return read_ipv4(frame + bounded(at, 31), end, datagram);
	return type == bpf_htons(ETHERTYPE_IPV6) && read_ipv6(frame + bounded(at, 31), end, datagram);
}

// Moves a packet with a message of `length` bytes between the frame and `work`.
static __always_inline bool transfer(struct xdp_md *context, struct work *work,
				     const struct datagram *datagram, __u32 length, bool to_frame)
{
	__u8 *packet = work->packet + bounded(datagram->work_at, 31);
	__u64 size = bounded(DNS_AT - datagram->work_at + length - 1, OFFSET_MASK) + 1;

	if (to_frame)
		return bpf_xdp_store_bytes(context, datagram->ip_at, packet, size) == 0;
	return bpf_xdp_load_bytes(context, datagram->ip_at, packet, size) == 0;
}

static __always_inline int to_worker(const struct xdp_md *context, const struct listener *listener)
{
	if (context->rx_queue_index >= listener->queues)
		return XDP_PASS;
	// With no worker on this queue, the socket tier answers.
	return (int)bpf_redirect_map(&workers, listener->first_worker + context->rx_queue_index,
				     XDP_PASS);
}

static __always_inline int send_reply(struct xdp_md *context, struct work *work,
				      const struct datagram *datagram, const struct listener *listener)
{
	__u32 length = finish_reply(work, datagram->to.is_v6);
	__u32 packet_length = DNS_AT - datagram->work_at + length;
	int growth = (int)(datagram->ip_at + packet_length - frame_length(context));

	// Only the kernel's stack can fragment.
	if (packet_length > listener->mtu)
		return XDP_PASS;
	if (bpf_xdp_adjust_tail(context, growth) != 0)
		return to_worker(context, listener);
	__u8 *frame = frame_start(context);

	if (frame + 12 > frame_end(context))
		return XDP_ABORTED;
	__u16 ours[3] = {AT16(frame, 0), AT16(frame, 2), AT16(frame, 4)};

#pragma unroll
	for (long word = 0; word < 3; word++) {
		AT16(frame, 2 * word) = AT16(frame, 6 + 2 * word);
		AT16(frame, 6 + 2 * word) = ours[word];
	}
	if (!transfer(context, work, datagram, length, true))
		return XDP_ABORTED;
	__u32 zero = 0;
	__u64 *count = bpf_map_lookup_elem(&answered, &zero);

	if (count)
		*count += 1;
	return XDP_TX;
}

// "frags" lets the program attach to interfaces with a jumbo MTU.
SEC("xdp.frags")
int shrike(struct xdp_md *context)
{
	struct datagram datagram = {};
	__u32 zero = 0;

	if (!read_frame(context, &datagram))
		return XDP_PASS;
	const struct listener *listener = bpf_map_lookup_elem(&listeners, &datagram.to);

	if (!listener)
		return XDP_PASS;
	const struct client *client = datagram.to.is_v6 ?
					      bpf_map_lookup_elem(&clients_v6, &datagram.from) :
					      bpf_map_lookup_elem(&clients_v4, &datagram.from);
	struct work *work = bpf_map_lookup_elem(&scratch, &zero);

	if (!work || (client && client->is_martian))
		return XDP_PASS;
	work->query_length = datagram.message_length;
	// Workers rely on these checks, and repeat none of them.
	if (!transfer(context, work, &datagram, datagram.message_length, false) ||
	    !checksums_hold(work, datagram.to.is_v6))
		return XDP_PASS;
	if (answer_hits && client && read_query(work, client->group) && look_up(work))
		return send_reply(context, work, &datagram, listener);
	return to_worker(context, listener);
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
