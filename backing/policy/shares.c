#include "backing/policy/shares.h"

#include "common/macros.h"

#define NO_CAP UINT32_MAX

static void configure(struct shares *shares, struct share *list,
		      const struct policy_share *settings, size_t count, uint32_t capacity)
{
	const struct policy_share none = { 0 };
	uint64_t reserved = 0;

	for (size_t i = 0; i < count; i++) {
		struct policy_share setting = settings ? settings[i] : none;

		list[i].cap = policy_amount_blocks(setting.cap, capacity, NO_CAP);
		list[i].reserve =
			MIN(policy_amount_blocks(setting.reserve, capacity, 0), list[i].cap);
		reserved += list[i].reserve;
		shares->limited |= list[i].reserve || list[i].cap != NO_CAP;
		shares->overfull += list[i].blocks > list[i].cap;
	}
	/* Sizes can add up to more than the cache, and then no block could ever be evicted. */
	for (size_t i = 0; i < count && reserved > capacity; i++)
		list[i].reserve = (uint32_t)((uint64_t)list[i].reserve * capacity / reserved);
}

void shares_configure(struct shares *shares, const struct policy_settings *settings,
		      uint32_t capacity)
{
	bool heeded = settings->kind == POLICY_ADAPTIVE;

	shares->limited = false;
	shares->overfull = 0;
	configure(shares, shares->classes, heeded ? settings->classes : NULL, CLASS_COUNT,
		  capacity);
	configure(shares, shares->volumes, heeded ? settings->volumes : NULL, POLICY_VOLUMES,
		  capacity);
}

static void count(struct shares *shares, struct share *share, int change)
{
	bool was_over = share->blocks > share->cap;

	share->blocks += change;
	if (was_over != (share->blocks > share->cap))
		shares->overfull += was_over ? -1 : 1;
}

void shares_count(struct shares *shares, struct policy_block block, int change)
{
	count(shares, &shares->classes[block.io_class % CLASS_COUNT], change);
	count(shares, &shares->volumes[block.volume], change);
}

static bool either(const struct shares *shares, struct policy_block block,
		   bool (*holds)(const struct share *share))
{
	return shares->limited && (holds(&shares->classes[block.io_class % CLASS_COUNT]) ||
				   holds(&shares->volumes[block.volume]));
}

static bool shut_out(const struct share *share)
{
	return !share->cap;
}

static bool at_cap(const struct share *share)
{
	return share->blocks >= share->cap;
}

static bool over_cap(const struct share *share)
{
	return share->blocks > share->cap;
}

static bool below_reserve(const struct share *share)
{
	return share->blocks < share->reserve;
}

bool shares_shut_out(const struct shares *shares, struct policy_block block)
{
	return either(shares, block, shut_out);
}

bool shares_at_cap(const struct shares *shares, struct policy_block block)
{
	return either(shares, block, at_cap);
}

bool shares_over_cap(const struct shares *shares, struct policy_block block)
{
	return either(shares, block, over_cap);
}

bool shares_below_reserve(const struct shares *shares, struct policy_block block)
{
	return either(shares, block, below_reserve);
}

static bool may_give(const struct share *gainer, const struct share *loser)
{
	/* A share that is short of its reservation grows instead of replacing its own blocks. */
	if (gainer == loser)
		return !below_reserve(gainer);
	return !at_cap(gainer) && loser->blocks > loser->reserve;
}

bool shares_allow(const struct shares *shares, struct policy_block newcomer,
		  struct policy_block victim)
{
	return may_give(&shares->classes[newcomer.io_class % CLASS_COUNT],
			&shares->classes[victim.io_class % CLASS_COUNT]) &&
	       may_give(&shares->volumes[newcomer.volume], &shares->volumes[victim.volume]);
}
