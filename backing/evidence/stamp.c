#include "backing/evidence/stamp.h"

void stamp_take(struct device *disk, bool durably, struct stamp *stamp)
{
	*stamp = (struct stamp){ .source = 0 };
	if (disk->queue->operations->stamp)
		disk->queue->operations->stamp(disk, durably, stamp);
}

enum stamp_evidence stamp_compare(const struct stamp *earlier, const struct stamp *later)
{
	uint64_t difference = earlier->source ^ later->source;

	if (!earlier->source || !later->source)
		return STAMP_UNKNOWN;
	if (difference)
		return earlier->timed || difference & STAMP_BOOT_BITS ? STAMP_UNKNOWN
								      : STAMP_OTHER_DEVICE;
	if (earlier->writes == later->writes)
		return earlier->proves && earlier->changes == later->changes ? STAMP_UNTOUCHED
									     : STAMP_UNKNOWN;
	/* A power cut can set times back, and reading a partition table again resets counters. */
	if (earlier->timed ? earlier->durable || later->changes > earlier->changes
			   : later->writes > earlier->writes)
		return STAMP_WRITTEN;
	return STAMP_UNKNOWN;
}
