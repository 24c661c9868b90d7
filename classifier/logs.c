#include "classifier/logs.h"

#include "common/macros.h"

void log_watch_count(struct log_watch *watch, unsigned int owners)
{
	if (owners < watch->expected)
		return;
	watch->expected = owners;
	watch->wait_until_ns = 0;
}

void log_watch_note_zeros(struct log_watch *watch, uint64_t lba, uint64_t blocks, uint64_t now_ns)
{
	struct log_fill added = { lba, lba + blocks, now_ns + LOG_WAIT_NS };
	struct log_fill *slot = watch->fills;

	for (struct log_fill *fill = watch->fills; fill < watch->fills + LOG_FILL_SLOTS; fill++) {
		if (fill->until_ns > now_ns && fill->lba <= added.end && added.lba <= fill->end) {
			added.lba = MIN(added.lba, fill->lba);
			added.end = MAX(added.end, fill->end);
			fill->until_ns = 0;
		}
		if (fill->until_ns < slot->until_ns)
			slot = fill;
	}
	*slot = added;
	watch->fills_until_ns = added.until_ns;
}

/* Counted from the first write, since a host may come back long after the target. */
static bool awaits_owner(struct log_watch *watch, unsigned int owners, uint64_t now_ns)
{
	if (owners >= watch->expected)
		return false;
	if (!watch->wait_until_ns)
		watch->wait_until_ns = now_ns + LOG_WAIT_NS;
	if (now_ns < watch->wait_until_ns)
		return true;
	watch->expected = owners;
	watch->wait_until_ns = 0;
	return false;
}

bool log_watch_covers(struct log_watch *watch, unsigned int owners, uint64_t lba, uint64_t now_ns)
{
	if (awaits_owner(watch, owners, now_ns))
		return true;
	for (size_t i = 0; now_ns < watch->fills_until_ns && i < LOG_FILL_SLOTS; i++) {
		const struct log_fill *fill = &watch->fills[i];

		if (lba >= fill->lba && lba < fill->end && now_ns < fill->until_ns)
			return true;
	}
	return false;
}
