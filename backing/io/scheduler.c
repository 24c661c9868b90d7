#include "backing/io/scheduler.h"

#include <stdlib.h>
#include <sys/param.h>

#include "backing/io/depth.h"

/*
 * The disk's queue has this many places for each unit of depth. A bulk request takes them all. A
 * short urgent one takes one, since it delays others little, and a drive gains by sorting those.
 */
#define PLACES 8
#define BYTES_PER_PLACE (128 << 10)
/* Work is counted in bytes, and a hard disk moves about this many in the time of a seek. */
#define SEEK_WORK (768 << 10)
/* A client may be this far ahead of its share with urgent requests, or behind it after a pause. */
#define SLACK_WORK (4 << 20)
#define SWEEP_WORK (16 << 20)
#define SWEEP_CANDIDATES 64
#define AGEING_NS (100 * NS_PER_MS)
/* Requests that are stuck, as on a bad sector, must not hold the queue shut. */
#define STUCK_NS NS_PER_SECOND
#define CONTENTION_NS (30 * NS_PER_SECOND)
/* A limit saves up for no more than this. */
#define BURST_SECONDS 0.1

struct rank_queue {
	struct io_list waiting; /* oldest first */
	uint32_t in_flight;
	uint64_t served_ns; /* when one last ended */
	uint64_t position;  /* where the last one that was started ends */
	uint64_t sweep;	    /* work started since the oldest was last taken */
};

struct scheduler_client {
	struct scheduler *scheduler;
	struct device *device;
	LIST_ENTRY(scheduler_client) link;
	struct disk_share share;
	struct rank_queue ranks[IO_RANKS];
	uint32_t places[2];	 /* in flight: of urgent requests, and of the others */
	uint32_t waiting_places; /* that the waiting ones would take */
	double service;		 /* work started, over the weight */
	double bytes, requests;	 /* what the limits allow now; a large request leaves a debt */
	uint64_t credited_ns;
	struct queue_stats stats;
};

struct scheduler {
	LIST_HEAD(, scheduler_client) clients;
	uint32_t depth_setting;
	struct depth_tuner tuner;
	double clock; /* the greatest key that has had a turn */
	uint32_t in_flight;
	uint64_t busy_ns;		 /* when a request last ended, or found the disk idle */
	uint64_t started_ns;		 /* when one last started */
	const struct device *last_ended; /* and where on it, in `head` */
	uint64_t head;

	/* The last request to arrive, and until when a difference between two is remembered. */
	const struct scheduler_client *last_client;
	uint8_t last_rank;
	uint64_t last_ns, contended_until_ns;
};

struct candidate {
	struct scheduler_client *client;
	struct rank_queue *queue;
	struct io *io;
	double key; /* the lowest goes first */
};

static uint64_t now_of(const struct scheduler_client *client)
{
	return client->device->queue->operations->now(client->device->queue);
}

static bool is_bulk(const struct io *io)
{
	return io->turn.rank >= IO_RANK_BULK;
}

static uint32_t places_of(const struct io *io)
{
	return is_bulk(io) ? PLACES : MIN(PLACES, 1 + io->length / BYTES_PER_PLACE);
}

static uint64_t work_of(const struct io *io, uint64_t head)
{
	return io->length + (io->offset == head ? 0 : SEEK_WORK);
}

/* 0 while there is nothing to decide, and every request goes straight to the disk. */
static uint32_t depth_of(const struct scheduler *scheduler, uint64_t now_ns)
{
	if (scheduler->depth_setting == DEPTH_OFF || now_ns >= scheduler->contended_until_ns)
		return 0;
	return scheduler->depth_setting == DEPTH_AUTO ? scheduler->tuner.depth
						      : scheduler->depth_setting;
}

/* Limits */

static void credit(struct scheduler_client *client, uint64_t now_ns)
{
	double seconds = (double)(now_ns - client->credited_ns) / (double)NS_PER_SECOND;
	double bytes = (double)client->share.bytes_per_second;
	double requests = client->share.requests_per_second;

	client->bytes = bytes ? MIN(client->bytes + seconds * bytes, BURST_SECONDS * bytes) : 0;
	client->requests =
		requests ? MIN(client->requests + seconds * requests, BURST_SECONDS * requests) : 0;
	client->credited_ns = now_ns;
}

static bool is_over_limit(const struct scheduler_client *client)
{
	return client->bytes < 0 || client->requests < 0;
}

static void charge(struct scheduler_client *client, const struct io *io)
{
	if (client->share.bytes_per_second)
		client->bytes -= (double)io->length;
	if (client->share.requests_per_second)
		client->requests--;
}

/* Choosing */

/* The next one along the disk, but the oldest when a sweep has gone on for long enough. */
static struct candidate next_in_rank(struct scheduler_client *client, struct rank_queue *queue)
{
	struct candidate best = { .client = client, .queue = queue };
	bool over_limit = is_over_limit(client);
	int seen = 0;

	for (struct io *io = STAILQ_FIRST(&queue->waiting); io && seen < SWEEP_CANDIDATES;
	     io = STAILQ_NEXT(io, link)) {
		if (over_limit && io->turn.limited)
			continue;
		if (!best.io || io->offset - queue->position < best.io->offset - queue->position)
			best.io = io;
		if (queue->sweep >= SWEEP_WORK)
			break;
		seen++;
	}
	return best;
}

/* On a disk that lags, waiting for room for such a rank would only hold up the others. */
static bool has_aged(const struct candidate *candidate, uint64_t now_ns)
{
	const struct rank_queue *queue = candidate->queue;

	return !queue->in_flight && !candidate->client->device->watchdog.lagging &&
	       now_ns - MAX(queue->served_ns, STAILQ_FIRST(&queue->waiting)->started_ns) >=
		       AGEING_NS;
}

static struct candidate next_of_client(struct scheduler_client *client, uint64_t now_ns)
{
	struct candidate best = { 0 };

	if (!client->stats.waiting ||
	    client->device->stats.in_flight >= client->device->depth_limit)
		return best;
	for (int rank = IO_RANK_FIRST; rank < IO_RANKS; rank++) {
		struct candidate next = next_in_rank(client, &client->ranks[rank]);

		if (next.io && (!best.io || (has_aged(&next, now_ns) && !has_aged(&best, now_ns))))
			best = next;
	}
	if (best.io)
		best.key = client->service -
			   (is_bulk(best.io) ? 0 : (double)SLACK_WORK / client->share.weight);
	return best;
}

/* Urgent requests do not wait for bulk ones in flight, and nobody waits for a client that lags. */
static bool fits(const struct candidate *candidate, uint32_t depth)
{
	const struct scheduler_client *client;
	uint32_t places = places_of(candidate->io);

	LIST_FOREACH(client, &candidate->client->scheduler->clients, link)
		if (client == candidate->client || !client->device->watchdog.lagging)
			places += client->places[0] + is_bulk(candidate->io) * client->places[1];
	return !depth || places <= depth * PLACES;
}

static void start(const struct candidate *candidate, uint64_t now_ns)
{
	struct scheduler_client *client = candidate->client;
	struct scheduler *scheduler = client->scheduler;
	struct rank_queue *queue = candidate->queue;
	struct io *io = candidate->io;
	uint64_t work = work_of(io, queue->position);

	STAILQ_REMOVE(&queue->waiting, io, io, link);
	queue->sweep = (queue->sweep >= SWEEP_WORK ? 0 : queue->sweep) + work;
	queue->position = io->offset + io->length;
	queue->in_flight++;

	scheduler->clock = MAX(scheduler->clock, candidate->key);
	scheduler->started_ns = now_ns;
	if (!scheduler->in_flight++)
		scheduler->busy_ns = now_ns;

	client->service += (double)work / client->share.weight;
	client->places[is_bulk(io)] += places_of(io);
	client->waiting_places -= places_of(io);
	client->stats.waiting--;
	client->stats.delayed_requests += now_ns > io->started_ns;
	client->stats.wait_ns += now_ns - io->started_ns;
	if (io->turn.limited)
		charge(client, io);
	io_issue(io);
}

/* The one whose turn it is holds up the rest until it fits, or a long request would never go. */
static void dispatch(struct scheduler *scheduler, uint64_t now_ns)
{
	for (;;) {
		uint32_t depth =
			now_ns - scheduler->started_ns < STUCK_NS ? depth_of(scheduler, now_ns) : 0;
		struct candidate best = { 0 };
		struct scheduler_client *client;

		LIST_FOREACH(client, &scheduler->clients, link) {
			struct candidate next = next_of_client(client, now_ns);

			if (next.io && (!best.io || next.key < best.key) &&
			    (!client->device->watchdog.lagging || fits(&next, depth)))
				best = next;
		}
		if (!best.io || !fits(&best, depth))
			return;
		start(&best, now_ns);
	}
}

/* Arriving and ending */

static void note_arrival(struct scheduler_client *client, uint8_t rank, uint64_t now_ns)
{
	struct scheduler *scheduler = client->scheduler;

	if (scheduler->last_client && now_ns - scheduler->last_ns < CONTENTION_NS &&
	    (scheduler->last_client != client || scheduler->last_rank != rank))
		scheduler->contended_until_ns = now_ns + CONTENTION_NS;
	scheduler->last_client = client;
	scheduler->last_rank = rank;
	scheduler->last_ns = now_ns;
}

/* Turns that a client did not want, or that its limit forbade, are not saved up. */
static void catch_up(struct scheduler_client *client)
{
	double least = client->scheduler->clock - (double)SLACK_WORK / client->share.weight;

	client->service = MAX(client->service, least);
}

void scheduler_add(struct io *io)
{
	struct scheduler_client *client = io->device->client;
	uint64_t now_ns = now_of(client);

	note_arrival(client, io->turn.rank, now_ns);
	credit(client, now_ns);
	catch_up(client);
	io->started_ns = now_ns;
	STAILQ_INSERT_TAIL(&client->ranks[io->turn.rank].waiting, io, link);
	client->waiting_places += places_of(io);
	client->stats.waiting++;
	client->stats.limited_requests += io->turn.limited && is_over_limit(client);
	dispatch(client->scheduler, now_ns);
}

static uint32_t demand(const struct scheduler *scheduler)
{
	const struct scheduler_client *client;
	uint32_t places = 0;

	LIST_FOREACH(client, &scheduler->clients, link)
		if (!client->device->watchdog.lagging)
			places += client->places[0] + client->places[1] +
				  (is_over_limit(client) ? 0 : client->waiting_places);
	return howmany(places, PLACES);
}

void scheduler_end(const struct io *io)
{
	struct scheduler_client *client = io->device->client;
	struct scheduler *scheduler = client->scheduler;
	struct rank_queue *queue = &client->ranks[io->turn.rank];
	uint64_t now_ns = now_of(client);
	uint64_t work = work_of(io, scheduler->last_ended == io->device ? scheduler->head : 0);

	if (scheduler->depth_setting == DEPTH_AUTO && depth_of(scheduler, now_ns))
		depth_tuner_sample(&scheduler->tuner, work, now_ns - scheduler->busy_ns,
				   demand(scheduler));
	scheduler->last_ended = io->device;
	scheduler->head = io->offset + io->length;
	scheduler->busy_ns = now_ns;
	scheduler->in_flight--;
	client->places[is_bulk(io)] -= places_of(io);
	queue->in_flight--;
	queue->served_ns = now_ns;
	dispatch(scheduler, now_ns);
}

void scheduler_tick(struct device *device, uint32_t depth)
{
	struct scheduler_client *client = device->client;

	if (!client)
		return;

	uint64_t now_ns = now_of(client);

	client->scheduler->depth_setting = depth;
	if (!client->stats.waiting)
		return;
	if (is_over_limit(client))
		catch_up(client);
	credit(client, now_ns);
	dispatch(client->scheduler, now_ns);
}

/* Clients */

static struct scheduler *create(void)
{
	struct scheduler *scheduler = calloc(1, sizeof(*scheduler));

	if (scheduler)
		depth_tuner_init(&scheduler->tuner);
	return scheduler;
}

/* A client that has all its requests at the disk can get no more, whatever its weight. */
static void heed_weights(struct scheduler *scheduler)
{
	const struct scheduler_client *client;
	bool unequal = false;

	LIST_FOREACH(client, &scheduler->clients, link)
		unequal |= client->share.weight != LIST_FIRST(&scheduler->clients)->share.weight;
	depth_tuner_set_frugal(&scheduler->tuner, unequal);
}

void scheduler_join(struct device *device, const struct device *neighbour)
{
	struct scheduler_client *client = calloc(1, sizeof(*client));

	if (!client)
		return;
	client->scheduler =
		neighbour && neighbour->client ? neighbour->client->scheduler : create();
	if (!client->scheduler) {
		free(client);
		return;
	}
	client->device = device;
	client->share.weight = DEFAULT_WEIGHT;
	for (int rank = 0; rank < IO_RANKS; rank++)
		STAILQ_INIT(&client->ranks[rank].waiting);
	LIST_INSERT_HEAD(&client->scheduler->clients, client, link);
	device->client = client;
	heed_weights(client->scheduler);
}

void scheduler_leave(struct device *device)
{
	struct scheduler_client *client = device->client;

	if (!client)
		return;

	struct scheduler *scheduler = client->scheduler;

	LIST_REMOVE(client, link);
	if (scheduler->last_client == client)
		scheduler->last_client = NULL;
	heed_weights(scheduler);
	if (LIST_EMPTY(&scheduler->clients))
		free(scheduler);
	free(client);
	device->client = NULL;
}

void scheduler_set_share(struct device *device, const struct disk_share *share)
{
	struct scheduler_client *client = device->client;

	if (!client)
		return;
	/* A lead that was counted under a small weight would take long to work off. */
	if (share->weight != client->share.weight)
		client->service = client->scheduler->clock;
	client->share = *share;
	heed_weights(client->scheduler);
}

void scheduler_get_stats(const struct device *device, struct queue_stats *stats)
{
	const struct scheduler_client *client = device->client, *other;

	*stats = (struct queue_stats){ 0 };
	if (!client)
		return;
	*stats = client->stats;
	stats->depth = depth_of(client->scheduler, now_of(client));
	LIST_FOREACH(other, &client->scheduler->clients, link)
		stats->luns++;
}
