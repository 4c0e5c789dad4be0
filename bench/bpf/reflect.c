// SPDX-License-Identifier: MIT OR GPL-2.0
// Sends each query straight back, which shows what the rig costs without any DNS work.
#include "datagram.h"

#define DNS_PORT 53

#define SWAP(a, b)                   \
	do {                         \
		typeof(a) first = a; \
		(a) = b;             \
		(b) = first;         \
	} while (0)

struct mac {
	__u16 words[ETH_ALEN / 2];
};

// A checksum is a sum, so swapping its terms leaves it right.
#define TURN_AROUND(frame)                                    \
	do {                                                  \
		struct mac *macs = (void *)(frame);           \
		SWAP(macs[0], macs[1]);                       \
		SWAP((frame)->ip.saddr, (frame)->ip.daddr);   \
		SWAP((frame)->udp.source, (frame)->udp.dest); \
	} while (0)

SEC("xdp")
int reflect(struct xdp_md *ctx)
{
	struct frame4 *frame4 = (void *)(long)ctx->data;
	struct frame6 *frame6 = (void *)frame4;
	void *end = (void *)(long)ctx->data_end;

	if (is_udp4(frame4, end) && frame4->udp.dest == bpf_htons(DNS_PORT)) {
		TURN_AROUND(frame4);
		return XDP_TX;
	}
	if (is_udp6(frame6, end) && frame6->udp.dest == bpf_htons(DNS_PORT)) {
		TURN_AROUND(frame6);
		return XDP_TX;
	}
	return XDP_PASS;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
