#include "tests/model/timing.h"

#include <math.h>

#define HALF_TURN 2e-3
#define OUTER_RATE 204e6
#define INNER_RATE 122e6
/* The mean of the square root of the distance between two random points of a unit line. */
#define MEAN_ROOT (8.0 / 15)

static const struct {
	double shortest_seek, mean_seek, ssd_rate, ssd_requests;
} figures[] = {
	[ACCESS_READ] = { 0.2e-3, 3.4e-3, 270e6, 39500 },
	[ACCESS_WRITE] = { 0.44e-3, 3.9e-3, 205e6, 23000 },
};

static double disk_seconds(struct timing *timing, const struct access *access)
{
	double stroke = (double)timing->stroke;
	double inward = fmin((double)access->offset / stroke, 1);
	double rate = OUTER_RATE - (OUTER_RATE - INNER_RATE) * inward;
	double transfer = (double)access->length / rate;
	double gap = (double)access->offset - (double)timing->head;
	double shortest = figures[access->kind].shortest_seek;
	double slope = (figures[access->kind].mean_seek - shortest) / MEAN_ROOT;
	double positioning = shortest + slope * sqrt(fmin(fabs(gap) / stroke, 1)) + HALF_TURN;

	positioning *= 1 - timing->seek_saving;
	/* A little way ahead, it is quicker to let the sectors pass. */
	if (gap >= 0 && gap / rate < positioning)
		return gap / rate + transfer;
	timing->seeks++;
	return positioning + transfer;
}

static double ssd_seconds(const struct timing *timing, const struct access *access)
{
	double transfer = (double)access->length / figures[access->kind].ssd_rate;

	if (access->offset == timing->head)
		return transfer;
	return fmax(transfer, 1 / figures[access->kind].ssd_requests);
}

uint64_t timing_serve(struct timing *timing, const struct access *access)
{
	if (access->kind != ACCESS_READ && access->kind != ACCESS_WRITE)
		return 0;

	double seconds =
		timing->rotating ? disk_seconds(timing, access) : ssd_seconds(timing, access);

	timing->head = access->offset + access->length;
	return (uint64_t)(seconds * 1e9);
}
