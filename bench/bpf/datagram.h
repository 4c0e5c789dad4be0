// SPDX-License-Identifier: MIT OR GPL-2.0
// Recognises plain UDP over IPv4 and IPv6.
#pragma once

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/udp.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define IPV4_FRAGMENT_BITS 0x3fff

struct frame4 {
	struct ethhdr ethernet;
	struct iphdr ip;
	struct udphdr udp;
} __attribute__((packed, aligned(2)));

struct frame6 {
	struct ethhdr ethernet;
	struct ipv6hdr ip;
	struct udphdr udp;
} __attribute__((packed, aligned(2)));

// Fragments and datagrams with IP options do not count.
static __always_inline int is_udp4(const struct frame4 *frame, const void *end)
{
	return (const void *)(frame + 1) <= end && frame->ethernet.h_proto == bpf_htons(ETH_P_IP) &&
	       frame->ip.ihl == 5 && frame->ip.protocol == IPPROTO_UDP &&
	       !(frame->ip.frag_off & bpf_htons(IPV4_FRAGMENT_BITS));
}

static __always_inline int is_udp6(const struct frame6 *frame, const void *end)
{
	return (const void *)(frame + 1) <= end &&
	       frame->ethernet.h_proto == bpf_htons(ETH_P_IPV6) && frame->ip.nexthdr == IPPROTO_UDP;
}
