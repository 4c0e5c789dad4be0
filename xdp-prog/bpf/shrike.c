// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The kernel tier. It takes only well-formed UDP for the daemon's own addresses, answers hits
// from the driver, and gives the rest to the queue's AF_XDP worker. When unsure, it passes.

#include <linux/pkt_cls.h>

#include "checksum.h"
#include "common.h"
#include "datagram.h"
#include "query.h"
#include "reply.h"
#include "table.h"

// The context of either program. Everything is inlined, so only one of the two is ever set.
struct hook {
	struct xdp_md *xdp;
	struct __sk_buff *skb;
	bool is_xdp;
};

enum finding {
	NOT_OURS,
	FOR_WORKER,
	REPLY_READY,
};

// A query, and what has been made of it.
struct exchange {
	struct datagram query;
	const struct listener *listener;
	struct work *work;
	// The reply's Ethernet header with its tags, and the length of its IP packet.
	__u16 link[MAX_LINK / 2];
	__u32 packet_length;
};

// NOLINTBEGIN(performance-no-int-to-ptr): contexts hold their pointers as integers
static __always_inline __u8 *frame_start(struct hook hook)
{
	return (__u8 *)(long)(hook.is_xdp ? hook.xdp->data : hook.skb->data);
}

static __always_inline __u8 *frame_end(struct hook hook)
{
	return (__u8 *)(long)(hook.is_xdp ? hook.xdp->data_end : hook.skb->data_end);
}
// NOLINTEND(performance-no-int-to-ptr)

// Up to this length, a loop is faster than a helper with its three calls.
#define SHORT_PACKET 128

// Copies a packet of at least eight bytes. The last word overlaps the one before it.
static __always_inline bool copy_words(__u8 *frame, const __u8 *end, __u8 *packet, __u64 size,
				       bool to_frame)
{
#pragma nounroll
	for (__u64 next = 0; next < SHORT_PACKET && next < size; next += 8) {
		__u64 at = bounded(next + 8 <= size ? next : size - 8, SHORT_PACKET - 1);
		__u8 *word = frame + at;

		if (word + 8 > end)
			return false;
		if (to_frame)
			AT64(word, 0) = AT64(packet, at);
		else
			AT64(packet, at) = AT64(word, 0);
	}
	return true;
}

// Moves an IP packet of `length` bytes between the frame and `work`.
static __always_inline bool transfer(struct hook hook, const struct exchange *exchange,
				     __u32 length, bool to_frame)
{
	__u8 *packet = exchange->work->packet + bounded(exchange->query.work_at, 31);
	__u64 size = bounded(length - 1, OFFSET_MASK) + 1;
	__u32 at = exchange->query.ip_at;

	if (hook.is_xdp && size <= SHORT_PACKET)
		return copy_words(frame_start(hook) + bounded(at, 31), frame_end(hook), packet,
				  size, to_frame);
	if (hook.is_xdp)
		return !(to_frame ? bpf_xdp_store_bytes(hook.xdp, at, packet, size)
				  : bpf_xdp_load_bytes(hook.xdp, at, packet, size));
	return !(to_frame ? bpf_skb_store_bytes(hook.skb, at, packet, size, 0)
			  : bpf_skb_load_bytes(hook.skb, at, packet, size));
}

// Prepares the reply if there is one, and leaves the frame as it is.
static __always_inline enum finding examine(struct hook hook, struct exchange *exchange)
{
	struct datagram *query = &exchange->query;
	const __u8 *frame = frame_start(hook);
	__u32 zero = 0;

	if (!read_frame(frame, frame_end(hook), query))
		return NOT_OURS;
	query->to.ifindex = hook.is_xdp ? hook.xdp->ingress_ifindex : hook.skb->ifindex;
	exchange->listener = bpf_map_lookup_elem(&listeners, &query->to);
	if (!exchange->listener)
		return NOT_OURS;
	const __u16 *mac = exchange->listener->mac;

	// A promiscuous port also sees frames for other hosts that share an anycast address.
	if (AT16(frame, 0) != mac[0] || AT16(frame, 2) != mac[1] || AT16(frame, 4) != mac[2])
		return NOT_OURS;
	const struct client *client = query->to.is_v6
					      ? bpf_map_lookup_elem(&clients_v6, &query->from)
					      : bpf_map_lookup_elem(&clients_v4, &query->from);
	struct work *work = bpf_map_lookup_elem(&scratch, &zero);
	__u32 headers = DNS_AT - query->work_at;

	if (!work || (client && client->is_martian))
		return NOT_OURS;
	exchange->work = work;
	work->query_length = query->message_length;
	// Workers rely on these checks, and repeat none of them.
	if (!transfer(hook, exchange, headers + query->message_length, false) ||
	    !checksums_hold(work, query->to.is_v6))
		return NOT_OURS;
	if (!answer_hits || !client || !read_query(work, client->group) || !look_up(work))
		return FOR_WORKER;

		// The first three words and the next three are the addresses, which change places.
#pragma unroll
	for (long word = 0; word < MAX_LINK / 2; word++)
		exchange->link[word < 6 ? (word + 3) % 6 : word] = AT16(frame, 2 * word);
	exchange->packet_length = headers + finish_reply(work, query->to.is_v6);
	// Only the kernel's stack can fragment.
	return exchange->packet_length <= exchange->listener->mtu ? REPLY_READY : NOT_OURS;
}

static __always_inline __u32 reply_length(const struct exchange *exchange)
{
	return exchange->query.ip_at + exchange->packet_length;
}

// Fills a frame that has been given the reply's length.
static __always_inline bool write_reply(struct hook hook, const struct exchange *exchange)
{
	__u8 *frame = frame_start(hook);
	__u32 zero = 0;

	if (frame + MAX_LINK > frame_end(hook))
		return false;
#pragma unroll
	for (long word = 0; word < MAX_LINK / 2; word++)
		AT16(frame, 2 * word) = exchange->link[word];
	if (!transfer(hook, exchange, exchange->packet_length, true))
		return false;
	__u64 *count = bpf_map_lookup_elem(&answered, &zero);

	if (count)
		*count += 1;
	return true;
}

// "frags" lets the program attach to interfaces with a jumbo MTU.
SEC("xdp.frags")
int shrike(struct xdp_md *context)
{
	const struct hook hook = {.xdp = context, .is_xdp = true};
	struct exchange exchange = {};
	enum finding finding = examine(hook, &exchange);
	const struct listener *listener = exchange.listener;

	if (finding == NOT_OURS)
		return XDP_PASS;
	if (finding == REPLY_READY) {
		int growth = (int)(reply_length(&exchange) - exchange.query.frame_length);

		// A NIC's buffer has room behind the frame. Where it has none, some is in front.
		if (!bpf_xdp_adjust_tail(context, growth) || !bpf_xdp_adjust_head(context, -growth))
			return write_reply(hook, &exchange) ? XDP_TX : XDP_ABORTED;
		if (listener->has_ingress)
			return XDP_PASS;
	}
	// With no worker on this queue, the socket tier answers.
	if (context->rx_queue_index >= listener->queues)
		return XDP_PASS;
	return (int)bpf_redirect_map(&workers, listener->first_worker + context->rx_queue_index,
				     XDP_PASS);
}

// veth copies a frame into a buffer that barely holds it, so that XDP can lengthen it by about
// 200 bytes and no more. There this program sends the longer replies from the tc hook, where a
// buffer can grow. It starts afresh, since `work` may have been reused meanwhile.
SEC("classifier")
int shrike_ingress(struct __sk_buff *context)
{
	const struct hook hook = {.skb = context, .is_xdp = false};
	struct exchange exchange = {};

	if (context->gso_size || examine(hook, &exchange) != REPLY_READY ||
	    bpf_skb_change_tail(context, reply_length(&exchange), 0))
		return TC_ACT_UNSPEC;
	return write_reply(hook, &exchange) ? (int)bpf_redirect(context->ifindex, 0) : TC_ACT_SHOT;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
