// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The kernel tier. It takes only well-formed UDP for the daemon's own addresses, answers hits
// from the driver, and gives the rest to the queue's AF_XDP worker. When unsure, it passes.

#include <linux/pkt_cls.h>

#include "checksum.h"
#include "common.h"
#include "cookie.h"
#include "datagram.h"
#include "meter.h"
#include "query.h"
#include "reply.h"
#include "table.h"

// Frames for dnstap and `shrike top`, each behind its time.
struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 1 << 21);
} samples SEC(".maps");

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
	OVER_LIMIT,
};

// A query, and what has been made of it.
struct exchange {
	struct datagram query;
	const struct listener *listener;
	const struct client *client;
	struct work *work;
	// The length of the frame in `work.sample`, or 0.
	__u64 sampled;
	bool is_sampled;
	// The reply's Ethernet header with its tags, and the length of its IP packet.
	__u64 link[3];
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
#define SHORT_PACKET 256

#define BLOCK 32

// Copies a packet of at least one block. The last block overlaps the one before it.
static __always_inline bool copy_blocks(__u8 *frame, const __u8 *end, __u8 *packet, __u64 size,
					bool to_frame)
{
#pragma nounroll
	for (__u64 next = 0; next < SHORT_PACKET && next < size; next += BLOCK) {
		__u64 at = bounded(next + BLOCK <= size ? next : size - BLOCK, SHORT_PACKET - 1);
		__u8 *block = frame + at;

		if (block + BLOCK > end)
			return false;
#pragma unroll
		for (long word = 0; word < BLOCK; word += 8) {
			if (to_frame)
				AT64(block, word) = AT64(packet + at, word);
			else
				AT64(packet + at, word) = AT64(block, word);
		}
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

	if (hook.is_xdp && size - BLOCK <= SHORT_PACKET - BLOCK)
		return copy_blocks(frame_start(hook) + bounded(at, 31), frame_end(hook), packet,
				   size, to_frame);
	if (hook.is_xdp)
		return !(to_frame ? bpf_xdp_store_bytes(hook.xdp, at, packet, size)
				  : bpf_xdp_load_bytes(hook.xdp, at, packet, size));
	return !(to_frame ? bpf_skb_store_bytes(hook.skb, at, packet, size, 0)
			  : bpf_skb_load_bytes(hook.skb, at, packet, size));
}

// Decides what a well-formed query of an allowed client gets.
__noinline int decide(struct work *work, const struct controls *controls, __u32 is_v6,
		      __u32 is_unlimited)
{
	if (!work || !controls)
		return FOR_WORKER;
	int cookie = controls->cookies && work->cookie_at ? answer_cookie(work, controls, is_v6)
							  : COOKIE_UNPROVEN;

	if (cookie == COOKIE_MALFORMED)
		return FOR_WORKER;
	work->charge = 0;
	work->is_limited = controls->rate_step && !is_unlimited && cookie != COOKIE_VALID &&
			   !read_meter(work, controls, is_v6);
	if (!work->is_limited)
		return look_up(work) ? REPLY_READY : FOR_WORKER;
	work->shape = 0;
	return controls->slip && bpf_get_prandom_u32() % controls->slip == 0 ? REPLY_READY
									     : OVER_LIMIT;
}

static __always_inline bool has_worker(struct hook hook, const struct listener *listener)
{
	if (!hook.is_xdp || hook.xdp->rx_queue_index >= listener->queues)
		return false;
	__u32 place = listener->first_worker + hook.xdp->rx_queue_index;

	return bpf_map_lookup_elem(&workers, &place);
}

// Copies the frame to `work.sample`, if this exchange is sampled.
static __always_inline void take_sample(struct hook hook, struct exchange *exchange, __u64 length)
{
	if (!exchange->is_sampled)
		return;
	__u8 *frame = exchange->work->sample.frame;
	__u64 size = bounded(length - 1, OFFSET_MASK) + 1;
	long error = hook.is_xdp ? bpf_xdp_load_bytes(hook.xdp, 0, frame, size)
				 : bpf_skb_load_bytes(hook.skb, 0, frame, size);

	exchange->work->sample.time = bpf_ktime_get_ns();
	exchange->sampled = error ? 0 : size;
}

static __always_inline void send_sample(const struct exchange *exchange, struct counts *count)
{
	if (exchange->sampled &&
	    bpf_ringbuf_output(&samples, &exchange->work->sample,
			       8 + bounded(exchange->sampled, OFFSET_MASK), BPF_RB_NO_WAKEUP))
		count->lost_samples += 1;
}

// Whether the frame is for one of our addresses, and from one that a client can have.
static __always_inline bool admit(struct hook hook, struct exchange *exchange, const __u8 *frame)
{
	struct datagram *query = &exchange->query;

	query->to.ifindex = hook.is_xdp ? hook.xdp->ingress_ifindex : hook.skb->ifindex;
	exchange->listener = bpf_map_lookup_elem(&listeners, &query->to);
	if (!exchange->listener)
		return false;
	const __u8 *mac = exchange->listener->mac;

	// A promiscuous port also sees frames for other hosts that share an anycast address.
	if (AT16(frame, 0) != AT16(mac, 0) || AT32(frame, 2) != AT32(mac, 2))
		return false;
	exchange->client = query->to.is_v6 ? bpf_map_lookup_elem(&clients_v6, &query->from)
					   : bpf_map_lookup_elem(&clients_v4, &query->from);
	return !exchange->client || !exchange->client->is_martian;
}

// Prepares the reply if there is one, and leaves the frame as it is.
static __always_inline enum finding examine(struct hook hook, struct exchange *exchange)
{
	struct datagram *query = &exchange->query;
	const __u8 *frame = frame_start(hook);
	__u32 zero = 0;
	struct work *work = bpf_map_lookup_elem(&scratch, &zero);
	const struct controls *control = bpf_map_lookup_elem(&controls, &zero);

	if (!work || !control || !read_frame(frame, frame_end(hook), query))
		return NOT_OURS;
	__u32 headers = DNS_AT - query->work_at;
	// Where the key does not depend on the client, admission runs while the index is fetched.
	bool admits_late =
		answer_hits && !control->has_groups && query->frame_length <= SHORT_PACKET;

	exchange->work = work;
	work->query_length = query->message_length;
	if ((!admits_late && !admit(hook, exchange, frame)) ||
	    !transfer(hook, exchange, headers + query->message_length, false))
		return NOT_OURS;
	__u32 group = exchange->client ? exchange->client->group : 0;
	bool is_plain = answer_hits && place_query(work, group);

	// Workers rely on these checks, and repeat none of them.
	if ((admits_late && !admit(hook, exchange, frame)) || !exchange->listener ||
	    !checksums_hold(work, query->to.is_v6))
		return NOT_OURS;
	const struct client *client = exchange->client;

	if (!is_plain || !client || client->group != group)
		return FOR_WORKER;
	work->serves_due = keeps_answering && !has_worker(hook, exchange->listener);
	int finding = decide(work, control, query->to.is_v6, client->is_unlimited);

	if (finding != REPLY_READY && finding != OVER_LIMIT)
		return FOR_WORKER;
	exchange->is_sampled = control->sampling && bpf_get_prandom_u32() % control->sampling == 0;
	take_sample(hook, exchange, query->frame_length);
	if (finding == OVER_LIMIT)
		return OVER_LIMIT;

	// The two addresses of six bytes change places.
	if (frame + sizeof(exchange->link) > frame_end(hook))
		return NOT_OURS;
	exchange->link[0] = AT64(frame, 6) << 16 >> 16 | AT64(frame, 0) << 48;
	exchange->link[1] = AT32(frame, 2) | (__u64)AT32(frame, 12) << 32;
	exchange->link[2] = AT64(frame, 16);
	exchange->packet_length = headers + finish_reply(work, query->to.is_v6);
	// Only the kernel's stack can fragment.
	return exchange->packet_length <= exchange->listener->mtu ? REPLY_READY : NOT_OURS;
}

static __always_inline __u32 reply_length(const struct exchange *exchange)
{
	return exchange->query.ip_at + exchange->packet_length;
}

// Fills a frame that has been given the reply's length.
static __always_inline bool write_reply(struct hook hook, struct exchange *exchange)
{
	__u8 *frame = frame_start(hook);
	__u32 zero = 0;

	if (frame + sizeof(exchange->link) > frame_end(hook))
		return false;
#pragma unroll
	for (long word = 0; word < 3; word++)
		AT64(frame, 8 * word) = exchange->link[word];
	if (!transfer(hook, exchange, exchange->packet_length, true))
		return false;
	struct counts *count = bpf_map_lookup_elem(&counts, &zero);

	if (!count)
		return true;
	count->answered += 1;
	count->blocked += (exchange->work->shape & BLOCKED) / BLOCKED;
	count->truncated += exchange->work->is_limited;
	charge_meter(exchange->work);
	send_sample(exchange, count);
	take_sample(hook, exchange, reply_length(exchange));
	send_sample(exchange, count);
	return true;
}

static __always_inline int drop(const struct exchange *exchange)
{
	__u32 zero = 0;
	struct counts *count = bpf_map_lookup_elem(&counts, &zero);

	if (count) {
		count->dropped += 1;
		send_sample(exchange, count);
	}
	return XDP_DROP;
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
	if (finding == OVER_LIMIT)
		return drop(&exchange);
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
