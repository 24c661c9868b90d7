#include "tests/engine/contention.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "common/macros.h"
#include "tests/model/drive.h"
#include "tests/support/random.h"

#define VOLUME_BYTES (UINT64_C(4) << 30)
#define OBJECT_BYTES (4 << 20)
#define CACHE_BLOCKS 1024
#define MOST_LATENCIES (1 << 20)

struct host {
	struct contention *contention;
	struct host_load *load;
	uint64_t position, next_arrival_ns, completed;
	uint32_t in_flight;
	uint64_t *latencies;
	size_t latency_count;
};

struct host_request {
	struct cache_request request;
	struct host *host;
	uint64_t submitted_ns;
};

struct drive_io {
	struct drive_request request;
	struct io *io;
};

struct contention {
	struct rig rig;
	struct io_queue_operations operations;
	const struct io_queue_operations *untimed;
	struct drive drives[CONTENTION_DRIVES];
	unsigned int drive_count;
	struct io_list ended, stalled;
	int stalled_volume;
	uint64_t random, due_ns, end_ns;
	struct host hosts[CONTENTION_HOSTS];
	unsigned int host_count;
};

static struct contention *contention_of(struct io_queue *queue)
{
	return ((struct sim *)queue)->context;
}

/* The devices. What is on the hard disk does not matter here, so its data is not moved. */

static int timed_open(struct device *device, const char *path,
		      const struct device_open_options *options, struct error *error)
{
	device->physical = strcmp(path, RIG_SSD) != 0;
	return contention_of(device->queue)->untimed->open(device, path, options, error);
}

static void drive_finished(struct drive_request *request, int fault)
{
	struct io *io = ((struct drive_io *)request)->io;

	io->result = -fault;
	STAILQ_INSERT_TAIL(&contention_of(io->device->queue)->ended, io, link);
	free(request);
}

static void send_to_drive(struct contention *contention, struct io *io, int volume)
{
	struct drive_io *sent = must_allocate(sizeof(*sent));
	uint64_t offset = volume * VOLUME_BYTES + io->offset;
	uint64_t object = offset / OBJECT_BYTES;

	sent->io = io;
	sent->request.finish = drive_finished;
	sent->request.access =
		(struct access){ io->operation == IO_READ ? ACCESS_READ : ACCESS_WRITE, offset,
				 io->length };
	drive_submit(&contention->drives[random_below(&object, contention->drive_count)],
		     &sent->request, contention->rig.sim->now_ns);
}

static void timed_start(struct io_queue *queue, struct io *io)
{
	struct contention *contention = contention_of(queue);
	int volume = io->device ? io->device->descriptor - 1 : -1;

	if (volume < 0 || io->turn.rank == IO_RANK_NONE) {
		io->result = io->operation == IO_CALL ? io->call(io) : contention->untimed->run(io);
		STAILQ_INSERT_TAIL(&contention->ended, io, link);
	} else if (volume == contention->stalled_volume) {
		STAILQ_INSERT_TAIL(&contention->stalled, io, link);
	} else {
		send_to_drive(contention, io, volume);
	}
}

/* Returns when the next request ends, or the next tick comes. */
static uint64_t advance_drives(struct contention *contention)
{
	uint64_t now_ns = contention->rig.sim->now_ns;
	uint64_t next_ns = now_ns - now_ns % IO_TICK_NS + IO_TICK_NS;

	for (unsigned int i = 0; i < contention->drive_count; i++) {
		uint64_t due_ns = drive_advance(&contention->drives[i], now_ns);

		if (due_ns)
			next_ns = MIN(next_ns, due_ns);
	}
	return next_ns;
}

static void timed_reap(struct io_queue *queue)
{
	struct contention *contention = contention_of(queue);
	struct io *io;

	contention->rig.sim->woken = false;
	advance_drives(contention);
	while ((io = STAILQ_FIRST(&contention->ended))) {
		STAILQ_REMOVE_HEAD(&contention->ended, link);
		io_complete(io, io->result);
	}
}

static void timed_wait(struct io_queue *queue, int timeout_ms)
{
	struct contention *contention = contention_of(queue);
	uint64_t next_ns = MIN(advance_drives(contention), contention->due_ns);

	(void)timeout_ms;
	if (STAILQ_EMPTY(&contention->ended) && !contention->rig.sim->woken)
		contention->rig.sim->now_ns = MAX(next_ns, contention->rig.sim->now_ns);
}

struct contention *contention_create(uint64_t seed, unsigned int drives)
{
	struct contention *contention = must_allocate(sizeof(*contention));
	struct rig *rig = &contention->rig;

	rig_create(rig, seed, VOLUME_BYTES, VOLUME_BYTES);
	contention->random = seed;
	contention->due_ns = UINT64_MAX;
	contention->stalled_volume = -1;
	contention->drive_count = drives;
	for (unsigned int i = 0; i < drives; i++)
		contention->drives[i] = (struct drive){
			.timing = { .rotating = true, .stroke = RIG_VOLUMES * VOLUME_BYTES },
			.scale = 1,
		};
	STAILQ_INIT(&contention->ended);
	STAILQ_INIT(&contention->stalled);
	contention->untimed = rig->sim->queue.operations;
	contention->operations = *contention->untimed;
	contention->operations.open = timed_open;
	contention->operations.start = timed_start;
	contention->operations.reap = timed_reap;
	contention->operations.wait = timed_wait;
	rig->sim->queue.operations = &contention->operations;
	rig->sim->context = contention;
	if (rig_format(rig, CACHE_BLOCKS, 0, false) || rig_open(rig))
		abort();
	return contention;
}

void contention_destroy(struct contention *contention)
{
	rig_destroy(&contention->rig);
	free(contention);
}

struct rig *contention_rig(struct contention *contention)
{
	return &contention->rig;
}

void contention_stall(struct contention *contention, int volume)
{
	struct io *io;

	while ((io = STAILQ_FIRST(&contention->stalled))) {
		STAILQ_REMOVE_HEAD(&contention->stalled, link);
		send_to_drive(contention, io, contention->stalled_volume);
	}
	contention->stalled_volume = volume;
}

/* The hosts */

static void request_done(struct cache_request *request, int result)
{
	struct host_request *ended = (struct host_request *)request;
	struct host *host = ended->host;
	uint64_t now_ns = host->contention->rig.sim->now_ns;

	if (result)
		abort();
	if (host->latency_count < MOST_LATENCIES)
		host->latencies[host->latency_count++] = now_ns - ended->submitted_ns;
	host->completed += now_ns <= host->contention->end_ns;
	host->in_flight--;
	free(request->buffer);
	free(ended);
}

static void submit(struct host *host)
{
	struct contention *contention = host->contention;
	const struct host_load *load = host->load;
	struct host_request *new = must_allocate(sizeof(*new));
	uint64_t places = VOLUME_BYTES / load->length;

	host->position = load->sequential ? (host->position + 1) % places
					  : random_below(&contention->random, places);
	new->host = host;
	new->submitted_ns = contention->rig.sim->now_ns;
	new->request = (struct cache_request){
		.operation = load->writes ? CACHE_WRITE : CACHE_READ,
		.io_class = load->io_class,
		.offset = host->position * load->length,
		.length = load->length,
		.buffer = io_allocate(load->length),
		.done = request_done,
	};
	host->in_flight++;
	cache_submit(contention->rig.volumes[load->volume], &new->request);
}

static void draw_arrival(struct host *host)
{
	double uniform = (double)(random_below(&host->contention->random, 1 << 30) + 1) / (1 << 30);

	host->next_arrival_ns +=
		(uint64_t)(-log(uniform) * (double)NS_PER_SECOND / host->load->per_second);
}

static void feed(struct contention *contention)
{
	contention->due_ns = contention->end_ns;
	for (unsigned int i = 0; i < contention->host_count; i++) {
		struct host *host = &contention->hosts[i];

		while (host->in_flight < host->load->depth)
			submit(host);
		if (!host->load->per_second)
			continue;
		for (; host->next_arrival_ns <= contention->rig.sim->now_ns; draw_arrival(host))
			submit(host);
		contention->due_ns = MIN(contention->due_ns, host->next_arrival_ns);
	}
}

static int compare_times(const void *left, const void *right)
{
	uint64_t a = *(const uint64_t *)left, b = *(const uint64_t *)right;

	return (a > b) - (a < b);
}

static void summarise(struct host *host, unsigned int seconds)
{
	struct host_load *load = host->load;

	qsort(host->latencies, host->latency_count, sizeof(uint64_t), compare_times);
	load->requests_per_second = (double)host->completed / seconds;
	load->bytes_per_second = load->requests_per_second * load->length;
	load->median_ns = host->latencies[host->latency_count / 2];
	load->p99_ns = host->latencies[host->latency_count * 99 / 100];
	load->longest_ns = host->latencies[MAX(host->latency_count, 1) - 1];
	free(host->latencies);
}

void contention_run(struct contention *contention, struct host_load *loads, unsigned int count,
		    unsigned int seconds)
{
	struct rig *rig = &contention->rig;

	contention->host_count = count;
	contention->end_ns = rig->sim->now_ns + seconds * NS_PER_SECOND;
	for (unsigned int i = 0; i < count; i++)
		contention->hosts[i] = (struct host){
			.contention = contention,
			.load = &loads[i],
			.position = VOLUME_BYTES / loads[i].length / CONTENTION_HOSTS * i,
			.next_arrival_ns = rig->sim->now_ns,
			.latencies = must_allocate(MOST_LATENCIES * sizeof(uint64_t)),
		};
	while (rig->sim->now_ns < contention->end_ns) {
		feed(contention);
		cache_wait(rig->cache, -1);
	}
	contention->due_ns = UINT64_MAX;
	contention_stall(contention, -1);
	for (unsigned int i = 0; i < count; i++) {
		while (contention->hosts[i].in_flight)
			cache_wait(rig->cache, -1);
		summarise(&contention->hosts[i], seconds);
	}
}
