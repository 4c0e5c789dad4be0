// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Settings, maps and working memory. src/lib.rs fills the first two.
#pragma once

#include <linux/bpf.h>
#include <linux/types.h>
#include <stdbool.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define NAME_WORDS 32
#define MAX_UDP_REPLY 1232
// The largest query that fits a 1,500-byte IPv4 packet. Longer ones go to the kernel.
#define MAX_QUERY 1472

// Fixed at load time, so the verifier prunes the branches that they rule out.
const volatile __u32 table_buckets;
const volatile __u32 table_near_buckets;
const volatile __u32 table_first_home;
const volatile __u32 table_homes;
const volatile __u64 table_secret[NAME_WORDS + 1];
const volatile __u32 answer_hits;
// A query with this EDNS option needs one in its reply, which a worker adds.
const volatile __u32 passed_option;
const volatile __u32 weak_ordering;
// The program outlives the daemon.
const volatile __u32 keeps_answering;

// What a reload can change. src/controls.rs explains each.
struct controls {
	__u64 rate_step;
	__u64 rate_burst;
	__u64 rate_secret;
	__u64 rate_masks[2];
	__u64 slip;
	__u64 cookies;
	__u64 cookie_secret[2];
	__u64 clock_offset;
	__u64 sampling;
	__u64 has_groups;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct controls);
} controls SEC(".maps");

// An address and port that the daemon serves on one interface.
struct listener_key {
	__u32 ifindex;
	__be16 port;
	__u16 is_v6;
	__be32 address[4];
};

struct listener {
	__u32 mtu;
	// Where the interface's queue 0 is in `workers`, and how many queues have a place there.
	__u32 first_worker;
	__u32 queues;
	// Whether `shrike_ingress` runs on the interface too.
	__u16 has_ingress;
	__u8 mac[6];
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 4096);
	__type(key, struct listener_key);
	__type(value, struct listener);
} listeners SEC(".maps");

struct prefix_v4 {
	__u32 length;
	__be32 address;
};

struct prefix_v6 {
	__u32 length;
	__be32 address[4];
};

// What is known of a source. One that matches no prefix is left to a worker, which refuses it.
struct client {
	// A broadcast address or one of the host's own. The kernel knows what to do with those.
	__u8 is_martian;
	__u8 group;
	__u8 is_unlimited;
};

struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1 << 17);
	__type(key, struct prefix_v4);
	__type(value, struct client);
} clients_v4 SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, 1 << 17);
	__type(key, struct prefix_v6);
	__type(value, struct client);
} clients_v6 SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_XSKMAP);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u32);
} workers SEC(".maps");

struct counts {
	__u64 answered;
	__u64 blocked;
	__u64 truncated;
	__u64 dropped;
	__u64 lost_samples;
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct counts);
} counts SEC(".maps");

// Offsets in `work.packet`. The IP header ends at UDP_AT for either family, so all offsets from
// there on are constants.
#define V6_AT 0
#define V4_AT 20
#define UDP_AT 40
#define DNS_AT 48
#define NAME_AT (DNS_AT + 12)
// Offsets are masked with this for the verifier. No real one comes near it.
#define OFFSET_MASK 2047

// The packet is copied here and turned into its reply. The frame itself stays untouched until
// the reply is known to be whole, so the query can still go to the next tier.
//
// The main steps are global functions over this struct. The verifier checks each once, on its own,
// instead of once for every path through the steps before it. All else is inlined, since a return
// costs about 10 ns on CPUs that guard against speculation.
struct work {
	__u8 packet[DNS_AT + OFFSET_MASK + 1 + 1536];
	// The table's key: the lower-cased name padded with zeros, and the rest of it.
	__u64 name[NAME_WORDS];
	__u64 hash;
	__u32 qualifier;
	__u32 query_length;
	__u32 name_length;
	__u32 reply_limit;
	// The length of the reply's OPT record without an Extended DNS Error, or 0.
	__u32 opt_length;
	// Where the query's cookie option is in its message, or 0.
	__u32 cookie_at;
	__u8 dnssec_ok;
	// No worker could ask for a refresh, so a reply that is due for one is sent all the same.
	__u8 serves_due;
	__u8 is_limited;
	// The place in `meters` to charge, and its new value.
	__u32 meter;
	__u64 charge;
	// The client's cookie and the server's.
	__u64 cookie[3];
	// The record header's second word, once a reply has been copied.
	__u64 shape;
	__u64 barrier;
	// A frame on its way to `samples`.
	struct {
		__u64 time;
		__u8 frame[OFFSET_MASK + 1];
	} sample;
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct work);
} scratch SEC(".maps");

// Unaligned accesses to `work.packet`.
typedef __u16 __attribute__((may_alias)) any16;
typedef __u32 __attribute__((may_alias)) any32;
typedef __u64 __attribute__((may_alias)) any64;
#define AT16(base, offset) (*(any16 *)((base) + (offset)))
#define AT32(base, offset) (*(any32 *)((base) + (offset)))
#define AT64(base, offset) (*(any64 *)((base) + (offset)))

// Masks a value in a way that the compiler cannot reason away, since the verifier needs to see it.
static __always_inline __u64 bounded(__u64 value, __u64 mask)
{
	asm volatile("" : "+r"(value));
	return value & mask;
}
