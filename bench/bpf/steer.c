// SPDX-License-Identifier: MIT OR GPL-2.0
// Hands the load generator its replies, and the kernel everything else.
#include "datagram.h"

// Set by the loader. An IPv4 address takes the first word, in network byte order.
volatile const __u32 CLIENT_ADDRESS[4] = {};
volatile const __u16 CLIENT_PORT = 0;
volatile const __u8 CLIENT_IS_IPV6 = 0;

struct {
	__uint(type, BPF_MAP_TYPE_XSKMAP);
	__uint(max_entries, 1024);
	__type(key, __u32);
	__type(value, __u32);
} SOCKETS SEC(".maps");

static __always_inline int is_for_client4(const struct frame4 *frame, const void *end)
{
	return is_udp4(frame, end) && frame->udp.dest == bpf_htons(CLIENT_PORT) &&
	       frame->ip.daddr == CLIENT_ADDRESS[0];
}

static __always_inline int is_for_client6(const struct frame6 *frame, const void *end)
{
	if (!is_udp6(frame, end) || frame->udp.dest != bpf_htons(CLIENT_PORT))
		return 0;
	for (int word = 0; word < 4; word++)
		if (frame->ip.daddr.in6_u.u6_addr32[word] != CLIENT_ADDRESS[word])
			return 0;
	return 1;
}

SEC("xdp")
int steer(struct xdp_md *ctx)
{
	void *frame = (void *)(long)ctx->data;
	void *end = (void *)(long)ctx->data_end;

	if (CLIENT_IS_IPV6 ? is_for_client6(frame, end) : is_for_client4(frame, end))
		return bpf_redirect_map(&SOCKETS, ctx->rx_queue_index, XDP_PASS);
	return XDP_PASS;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
