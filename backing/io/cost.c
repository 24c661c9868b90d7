#include "backing/io/cost.h"

#include "common/macros.h"

#define READS_REMEMBERED 4096
#define FEWEST_READS 8
/* A hard disk's: 5 ms, in which it could have moved 800 KiB. */
#define PRESUMED_SEEK_NS 5e6
#define PRESUMED_SEEK_BYTES (800.0 * 1024)
/* That proportion counts as much as one read that is this much longer than the others. */
#define PRESUMED_SPREAD_BYTES (512.0 * 1024)
/* Bounds on the bytes that a seek is worth, against a fit to noise. */
#define FEWEST_SEEK_BYTES 1024.0
#define MOST_SEEK_BYTES (4.0 * 1024 * 1024)
/* A stall says nothing about the next read. */
#define LONGEST_OVER_EXPECTED 8
/* Another process answers from its RAM within this time, and one more nanosecond for each byte. */
#define RAM_NS 150000
/* Flash answers a short read as quickly, but not one of this length. */
#define LONG_READ_BYTES (64 << 10)
/* A busy processor delays some answers, but not this share of so many. */
#define SLOW_SHARE 0.75F
#define AVERAGED_READS 64

static void fade(struct cost_sums *sums)
{
	*sums = (struct cost_sums){ sums->reads / 2, sums->bytes / 2, sums->ns / 2,
				    sums->bytes_squared / 2, sums->bytes_by_ns / 2 };
}

static void note_pace(struct cost_meter *meter, struct cost_sample sample)
{
	float *share = &meter->slow_shares[sample.length >= LONG_READ_BYTES];
	bool slow = sample.ended_ns - sample.started_ns > RAM_NS + sample.length;

	/* The floor keeps the arithmetic away from slow, denormal numbers. */
	*share = MAX(*share + ((float)slow - *share) / AVERAGED_READS, 1e-12F);
}

static bool is_measured(const struct cost_meter *meter)
{
	return meter->scattered.reads >= FEWEST_READS &&
	       (!meter->is_behind_ram ||
		MAX(meter->slow_shares[0], meter->slow_shares[1]) > SLOW_SHARE);
}

void cost_observe(struct cost_meter *meter, struct cost_sample sample)
{
	struct cost_sums *sums =
		sample.offset == meter->head ? &meter->following : &meter->scattered;
	double ns = (double)(sample.ended_ns - MAX(sample.started_ns, meter->ended_ns));
	double bytes = (double)sample.length;

	meter->ended_ns = sample.ended_ns;
	if (sample.length)
		meter->head = sample.offset + sample.length;
	if (!sample.is_good_read)
		return;
	if (meter->is_behind_ram)
		note_pace(meter, sample);

	struct disk_cost cost = cost_estimate(meter);

	ns = MIN(ns, LONGEST_OVER_EXPECTED * (cost.seek_ns + cost.byte_ns * bytes));
	if (sums->reads >= READS_REMEMBERED)
		fade(sums);
	sums->reads++;
	sums->bytes += bytes;
	sums->ns += ns;
	sums->bytes_squared += bytes * bytes;
	sums->bytes_by_ns += bytes * ns;
}

/* Least squares: a line through each kind of read, and the same slope for both. */
struct disk_cost cost_estimate(const struct cost_meter *meter)
{
	const struct cost_sums *kinds[] = { &meter->scattered, &meter->following };

	if (!is_measured(meter))
		return (struct disk_cost){ PRESUMED_SEEK_NS,
					   PRESUMED_SEEK_NS / PRESUMED_SEEK_BYTES };

	double ns = MAX(meter->scattered.ns / meter->scattered.reads, 1);
	double bytes = meter->scattered.bytes / meter->scattered.reads;
	double spread = PRESUMED_SPREAD_BYTES * PRESUMED_SPREAD_BYTES;
	double rise = spread * ns / (PRESUMED_SEEK_BYTES + bytes);

	for (size_t i = 0; i < ARRAY_LENGTH(kinds); i++) {
		const struct cost_sums *sums = kinds[i];
		double reads = MAX(sums->reads, 1);

		spread += sums->bytes_squared - sums->bytes * sums->bytes / reads;
		rise += sums->bytes_by_ns - sums->bytes * sums->ns / reads;
	}

	double byte_ns = MIN(MAX(rise / spread, ns / (MOST_SEEK_BYTES + bytes)),
			     ns / (FEWEST_SEEK_BYTES + bytes));

	return (struct disk_cost){ ns - byte_ns * bytes, byte_ns };
}
