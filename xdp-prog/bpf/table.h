// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Reads the answer table. dataplane/cache/src/table/ defines the layout and the protocol.
#pragma once

#include "common.h"
#include "query.h"

#define WAYS 7
#define PROBES 4
#define CELL_WORDS 8
#define PAGE_CELLS 256
#define PAGE_WORDS (PAGE_CELLS * CELL_WORDS)
#define HEADER_WORDS 2
#define FIELD_MASK 0xfff
#define CELL_MASK ((1 << 28) - 1)
#define MAX_HEAT 3
#define REFRESHING (MAX_HEAT + 1)
// In a record header's second word: the reply gets Extended DNS Error 15, which takes six bytes.
#define BLOCKED (0x40 << 24)
#define ERROR_LENGTH 6
// The shortest record has a root owner and no data.
#define MAX_RECORDS (MAX_UDP_REPLY / 11)

struct bucket {
	__u64 slots[WAYS];
	__u8 heat[8];
};

struct page {
	__u64 words[PAGE_WORDS];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct bucket);
} table_index SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct page);
} table_arena SEC(".maps");

// Only the loader uses this. It tells the next daemon what the two arrays above hold.
struct label {
	__u64 words[40];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct label);
} table_label SEC(".maps");

enum outcome {
	OTHER_KEY,
	// Expired, changing, too long for this client, or due for a refresh: a worker's job.
	UNUSABLE,
	HIT,
};

#define LOAD(place) (*(const volatile typeof(place) *)&(place))

static __always_inline __u64 page_word(const struct page *page, __u64 index)
{
	return LOAD(page->words[bounded(index, PAGE_WORDS - 1)]);
}

static __always_inline __u64 nh(__u64 word, __u64 secret)
{
	return (__u64)(__u32)(word + secret) * (__u32)((word >> 32) + (secret >> 32));
}

static __always_inline __u32 key_words(const struct work *work)
{
	return work->qualifier >> 18 & 0x3f;
}

static __always_inline __u64 hash_key(const struct work *work)
{
	__u64 sum = nh(work->qualifier, table_secret[NAME_WORDS]);
	__u32 words = key_words(work);

#pragma nounroll
	for (__u64 index = 0; index < NAME_WORDS && index < words; index++)
		sum += nh(work->name[index], table_secret[index]);
	sum = (sum ^ sum >> 32) * 0x9e3779b97f4a7c15;
	return (sum ^ sum >> 32) * 0x9e3779b97f4a7c15;
}

static __always_inline int same_name(const struct work *work, const struct page *page, __u32 from)
{
	__u32 words = key_words(work);

#pragma nounroll
	for (__u64 index = 0; index < NAME_WORDS && index < words; index++)
		if (page_word(page, from + index) != work->name[index])
			return false;
	return true;
}

static __always_inline __u8 *after_question(struct work *work)
{
	return work->packet + NAME_AT + 4 + bounded(work->name_length, 0xff);
}

static __always_inline int copy_records(struct work *work, const struct page *page, __u32 from,
					__u32 length)
{
	__u8 *records = after_question(work);

#pragma nounroll
	for (__u64 index = 0; index < MAX_UDP_REPLY / 8 && index * 8 < length; index++)
		AT64(records, index * 8) = page_word(page, from + index);
	return 0;
}

// Each TTL is stored less the reply's own lifetime, behind the offset of the next one.
static __always_inline int restore_ttls(struct work *work, __u32 at, __u32 left)
{
	__u8 *records = after_question(work);

#pragma nounroll
	for (int count = 0; count < MAX_RECORDS && at != 0; count++) {
		__u8 *class = records + bounded(at - 2, OFFSET_MASK);

		at = AT16(class, 0);
		AT16(class, 0) = bpf_htons(CLASS_IN);
		AT32(class, 2) = bpf_htonl(bpf_ntohl(AT32(class, 2)) + left);
	}
	return 0;
}

// Copies the reply behind the question if the slot, seen to hold `slot`, has this key.
__noinline int read_slot(struct work *work, struct bucket *bucket, __u32 way, __u64 slot)
{
	__u32 page_number = (slot & CELL_MASK) / PAGE_CELLS;
	// The record's address comes from the slot, which orders the two loads on every CPU.
	const struct page *page = bpf_map_lookup_elem(&table_arena, &page_number);
	__u32 at = slot % PAGE_CELLS * CELL_WORDS;
	__u64 place = bounded(way, 7);

	if (!work || !bucket || !page || place >= WAYS)
		return UNUSABLE;
	// Reading the clock overlaps with the record's cache miss.
	__u64 identity = page_word(page, at);
	__u32 now = bpf_ktime_get_coarse_ns() / 1000000000;

	if (identity >> 32 != work->qualifier || !same_name(work, page, at + HEADER_WORDS))
		return OTHER_KEY;
	__u64 shape = page_word(page, at + 1);
	__u32 length = shape & FIELD_MASK;
	__u32 left = (__u32)identity - now;
	__u8 heat = LOAD(bucket->heat[place]);
	__u32 opt_length =
		work->opt_length + (work->opt_length && shape & BLOCKED ? ERROR_LENGTH : 0);

	if (now >= (__u32)identity ||
	    12 + work->name_length + 4 + length + opt_length > work->reply_limit)
		return UNUSABLE;
	if (left <= (shape >> 48 & FIELD_MASK) && heat != REFRESHING && !work->serves_due)
		return UNUSABLE;
	copy_records(work, page, at + HEADER_WORDS + key_words(work), length);

	// The copy must be complete before the slot is read again. x86 never reorders loads.
	// Elsewhere an exchange is the one full barrier that BPF has.
	if (weak_ordering)
		__sync_lock_test_and_set(&work->barrier, 0);
	if (LOAD(bucket->slots[place]) != slot)
		return UNUSABLE;

	restore_ttls(work, shape >> 12 & FIELD_MASK, left);
	work->shape = shape;
	if (heat < MAX_HEAT)
		bucket->heat[place] = heat + 1;
	return HIT;
}

static __always_inline struct bucket *bucket_of(__u64 hash, __u32 probe)
{
	__u32 point = (__u32)(hash >> 32) + probe * (__u32)hash;
	__u32 first = probe ? table_near_buckets : 0;
	__u32 count = probe ? table_buckets - first : table_near_buckets;
	__u32 index = first + ((__u64)point * count >> 32);

	return bpf_map_lookup_elem(&table_index, &index);
}

// Reads the query, and starts to fetch its first bucket and its home. BPF has no prefetch, but the
// processor runs on past a load that nothing waits for.
__noinline int place_query(struct work *work, __u32 group)
{
	if (!work || !read_query(work, group))
		return false;
	work->hash = hash_key(work);
	const struct bucket *bucket = bucket_of(work->hash, 0);

	__u32 home = table_first_home + 2 * ((__u64)(__u32)work->hash * table_homes >> 32);
	__u32 page_number = home / PAGE_CELLS;
	const struct page *page = bpf_map_lookup_elem(&table_arena, &page_number);

	if (bucket)
		(void)LOAD(bucket->slots[0]);
	// The processor fetches the second cell beside the first.
	if (page)
		page_word(page, (__u64)home * CELL_WORDS);
	return true;
}

__noinline int look_up(struct work *work)
{
	if (!work)
		return false;
	__u64 hash = work->hash;
	__u64 tag = (__u16)(hash >> 16) ?: 1;

#pragma nounroll
	for (__u32 probe = 0; probe < PROBES; probe++) {
		struct bucket *bucket = bucket_of(hash, probe);

		if (!bucket)
			return false;
#pragma unroll
		for (__u32 way = 0; way < WAYS; way++) {
			__u64 slot = LOAD(bucket->slots[way]);

			if (slot >> 48 != tag)
				continue;
			int outcome = read_slot(work, bucket, way, slot);

			if (outcome != OTHER_KEY)
				return outcome == HIT;
		}
	}
	return false;
}
