// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The rate limit. dataplane/fastpath/src/meter.rs explains it, and charges the same memory.
#pragma once

#include "common.h"

#define METER_BITS 17
#define TAG_MASK 0xffULL
// An hour, in the unit of a meter.
#define STALE_DEBT (3600000000000ULL << 8)

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1 << METER_BITS);
	__type(key, __u32);
	__type(value, __u64);
} meters SEC(".maps");

// Whether the client is within its limit. It charges nothing, since a worker charges for what it is
// given.
__noinline int read_meter(struct work *work, const struct controls *controls, __u32 is_v6)
{
	if (!work || !controls)
		return true;
	__u64 prefix =
		is_v6 ? AT64(work->packet, V6_AT + 8) & controls->rate_masks[1]
		      : (AT32(work->packet, V4_AT + 12) & controls->rate_masks[0]) | ~0ULL << 32;
	__u64 hash = (prefix ^ controls->rate_secret) * 0x9e3779b97f4a7c15;

	hash = (hash ^ hash >> 32) * 0x9e3779b97f4a7c15;
	work->meter = hash >> (64 - METER_BITS);
	const volatile __u64 *meter = bpf_map_lookup_elem(&meters, &work->meter);

	if (!meter)
		return true;
	__u64 seen = *meter;
	__u64 tag = hash >> 32 & TAG_MASK;
	__u64 now = bpf_ktime_get_coarse_ns() << 8;
	__u64 debt = (seen & ~TAG_MASK) - now;

	if (debt > STALE_DEBT)
		debt = 0;
	if (debt && (seen & TAG_MASK) != tag)
		return true;
	debt += controls->rate_step << 8;
	if (debt > controls->rate_burst << 8)
		return false;
	work->charge = (now + debt) | tag;
	return true;
}

static __always_inline void charge_meter(struct work *work)
{
	__u64 *meter = work->charge ? bpf_map_lookup_elem(&meters, &work->meter) : NULL;

	if (meter)
		*meter = work->charge;
}
