#include "backing/mirror/patience.h"

#include <errno.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "backing/mirror/mirror.h"
#include "common/macros.h"

#define SILENCE_SECONDS 5

/* One I/O. It has a buffer of its own, since it may outlast its caller. */
struct errand {
	struct io io;
	struct patience *patience;
	pthread_t thread;
	_Atomic unsigned int holders;
};

static void let_go(struct errand *errand)
{
	if (--errand->holders)
		return;
	free(errand->io.buffer);
	free(errand);
}

static void *run_errand(void *context)
{
	struct errand *errand = context;
	struct patience *patience = errand->patience;

	errand->io.result = patience->below->operations->run(&errand->io);
	let_go(errand);
	patience->in_flight--;
	return NULL;
}

static struct errand *start_errand(struct patience *patience, const struct io *io)
{
	struct errand *errand = malloc(sizeof(*errand));

	if (!errand)
		return NULL;
	*errand = (struct errand){ .io = *io, .patience = patience, .holders = 2 };
	errand->io.buffer = io->buffer ? io_allocate(io->length) : NULL;
	if (errand->io.buffer && io->operation == IO_WRITE)
		memcpy(errand->io.buffer, io->buffer, io->length);
	patience->in_flight++;
	if ((errand->io.buffer || !io->buffer) &&
	    !pthread_create(&errand->thread, NULL, run_errand, errand))
		return errand;
	patience->in_flight--;
	free(errand->io.buffer);
	free(errand);
	return NULL;
}

static bool ends_within(const struct errand *errand, time_t seconds)
{
	struct timespec deadline;

	clock_gettime(CLOCK_MONOTONIC, &deadline);
	deadline.tv_sec += seconds;
	return !pthread_clockjoin_np(errand->thread, NULL, CLOCK_MONOTONIC, &deadline);
}

static struct member *partner_of(const struct member *member)
{
	const struct mirror *mirror = member->mirror;
	struct member *partner = mirror->members[mirror->members[0] == member];

	return mirror_is_whole(mirror) && partner && !partner->patience.given_up ? partner : NULL;
}

/* If both are silent, the cause is more likely what they share, so this waits for the partner. */
static bool partner_answers(const struct member *member)
{
	_Alignas(CACHE_BLOCK_SIZE) uint8_t block[CACHE_BLOCK_SIZE];
	struct member *partner = partner_of(member);

	if (!partner)
		return false;

	struct io io = { &partner->device, IO_READ, .length = sizeof(block), .buffer = block };

	return !member->patience.below->operations->run(&io);
}

/* Never both members, though two threads may be waiting. */
static bool give_up(struct member *member)
{
	static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

	pthread_mutex_lock(&lock);
	if (!member->mirror || partner_of(member))
		member->patience.given_up = true;
	pthread_mutex_unlock(&lock);
	return member->patience.given_up;
}

static bool await_errand(struct member *member, const struct errand *errand)
{
	while (!ends_within(errand, SILENCE_SECONDS)) {
		if (member->patience.given_up)
			return false;
		if (member->mirror ? !partner_answers(member) : !member->patience.expendable)
			continue;
		if (member->mirror && ends_within(errand, MIRROR_GRACE_SECONDS))
			break;
		if (give_up(member))
			return false;
	}
	return true;
}

static int run(struct io *io)
{
	struct member *member = CONTAINER_OF(io->device, struct member, device);
	struct patience *patience = &member->patience;
	int result = -ETIMEDOUT;

	if (patience->given_up)
		return result;

	/* A lack of memory or threads must not pass for a fault of the device. */
	struct errand *errand = start_errand(patience, io);

	if (!errand)
		return patience->below->operations->run(io);
	if (await_errand(member, errand))
		result = errand->io.result;
	else
		pthread_detach(errand->thread);
	if (!result && io->operation == IO_READ)
		memcpy(io->buffer, errand->io.buffer, io->length);
	let_go(errand);
	return result;
}

void patience_watch(struct member *member, bool expendable)
{
	struct patience *patience = &member->patience;

	patience->expendable = expendable;
	patience->below = member->device.queue;
	patience->operations = *patience->below->operations;
	patience->operations.run = run;
	patience->queue.operations = &patience->operations;
	member->device.queue = &patience->queue;
}

void patience_unwatch(struct member *member)
{
	if (member->patience.below)
		member->device.queue = member->patience.below;
}
