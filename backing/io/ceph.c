#include "backing/io/ceph.h"

#include <errno.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "backing/io/ceph_session.h"
#include "backing/io/workers.h"
#include "common/macros.h"

#define MEASURE_NS NS_PER_SECOND
#define ABANDONED_NS (10 * NS_PER_SECOND)
#define EXIT_PATIENCE_NS (10 * NS_PER_SECOND)

/*
 * REACHING -> REACHED -> OPEN -> CLOSING
 *     |          '------------------^
 *     '-----> FAILED ---------------'
 */
enum image_state {
	IMAGE_REACHING,
	IMAGE_FAILED,
	IMAGE_REACHED,
	IMAGE_OPEN,
	IMAGE_CLOSING,
};

/* Its thread frees it. */
struct ceph_image {
	struct io_queue queue;
	struct io_queue *host; /* the cache's queue, while it is open */
	struct ceph_session session;
	struct ceph_name name;
	char path[PATH_MAX];
	struct error error;
	int result;

	/* Under the registry's lock. */
	LIST_ENTRY(ceph_image) link;
	enum image_state state;
	pthread_cond_t wanted;
	struct io_list unstarted;
	struct device_limits limits;
	uint64_t asked_ns, measure_ns;
};

/* An image's lock belongs to the process, whichever of its caches asks. Nothing waits under this.
 */
static struct {
	pthread_mutex_t lock;
	pthread_cond_t closed;
	LIST_HEAD(, ceph_image) images;
	pid_t process;
} registry = { .lock = PTHREAD_MUTEX_INITIALIZER, .closed = PTHREAD_COND_INITIALIZER };

static struct ceph_image *image_of(const struct io_queue *queue)
{
	return (struct ceph_image *)queue;
}

/* These three need the lock. */

static struct ceph_image *find(const char *path)
{
	struct ceph_image *image;

	LIST_FOREACH(image, &registry.images, link)
		if (!strcmp(image->path, path))
			return image;
	return NULL;
}

static void set_state(struct ceph_image *image, enum image_state state)
{
	image->state = state;
	pthread_cond_signal(&image->wanted);
}

static int wait_until(pthread_cond_t *condition, uint64_t ns)
{
	struct timespec until = { (time_t)(ns / NS_PER_SECOND), (long)(ns % NS_PER_SECOND) };

	return pthread_cond_clockwait(condition, &registry.lock, CLOCK_MONOTONIC, &until);
}

/* The image's thread */

static void hand_to_thread(struct ceph_image *image, struct io *io)
{
	pthread_mutex_lock(&registry.lock);
	STAILQ_INSERT_TAIL(&image->unstarted, io, link);
	pthread_cond_signal(&image->wanted);
	pthread_mutex_unlock(&registry.lock);
}

static void changed(void *session)
{
	struct ceph_image *image = CONTAINER_OF(session, struct ceph_image, session);

	pthread_mutex_lock(&registry.lock);
	image->measure_ns = 0;
	pthread_cond_signal(&image->wanted);
	pthread_mutex_unlock(&registry.lock);
}

static void ended(struct io *io, int result)
{
	struct ceph_image *image = image_of(io->device->queue);

	if (result == -EAGAIN)
		hand_to_thread(image, io);
	else
		image->host->operations->finish(image->host, io, result);
}

/* Needs the lock, and drops it meanwhile. */
static void take_turn(struct ceph_image *image, uint64_t now_ns)
{
	struct io_list starting = STAILQ_HEAD_INITIALIZER(starting);
	struct device_limits limits = image->limits;
	bool measures = now_ns >= image->measure_ns;
	struct io *io;

	if (measures)
		image->measure_ns = now_ns + MEASURE_NS;
	STAILQ_CONCAT(&starting, &image->unstarted);
	pthread_mutex_unlock(&registry.lock);
	while ((io = STAILQ_FIRST(&starting))) {
		STAILQ_REMOVE_HEAD(&starting, link);
		ceph_session_start(&image->session, io);
	}
	if (measures && !image->result)
		ceph_session_measure(&image->session, &limits);
	pthread_mutex_lock(&registry.lock);
	image->limits = limits;
}

static void serve(struct ceph_image *image)
{
	pthread_mutex_lock(&registry.lock);
	take_turn(image, clock_monotonic_ns());
	if (image->state == IMAGE_REACHING)
		image->state = image->result ? IMAGE_FAILED : IMAGE_REACHED;
	while (image->state != IMAGE_CLOSING) {
		uint64_t now_ns = clock_monotonic_ns();

		if (image->state != IMAGE_OPEN && now_ns - image->asked_ns >= ABANDONED_NS)
			image->state = IMAGE_CLOSING;
		else if (STAILQ_EMPTY(&image->unstarted) && now_ns < image->measure_ns)
			wait_until(&image->wanted, image->measure_ns);
		else
			take_turn(image, now_ns);
	}
	pthread_mutex_unlock(&registry.lock);
}

static void *thread_main(void *argument)
{
	struct ceph_image *image = argument;

	image->result = ceph_session_open(&image->session, &image->name, &image->error);
	serve(image);
	ceph_session_close(&image->session);
	pthread_mutex_lock(&registry.lock);
	LIST_REMOVE(image, link);
	pthread_cond_broadcast(&registry.closed);
	pthread_mutex_unlock(&registry.lock);
	pthread_cond_destroy(&image->wanted);
	free(image);
	return NULL;
}

/* An open image's queue */

static void image_close(struct device *device)
{
	pthread_mutex_lock(&registry.lock);
	set_state(image_of(device->queue), IMAGE_CLOSING);
	pthread_mutex_unlock(&registry.lock);
}

static void image_limits(const struct device *device, struct device_limits *limits)
{
	pthread_mutex_lock(&registry.lock);
	*limits = image_of(device->queue)->limits;
	pthread_mutex_unlock(&registry.lock);
}

static int image_refresh(struct device *device)
{
	struct device_limits limits;

	image_limits(device, &limits);
	device->size = limits.size;
	return 0;
}

static const char *image_found_tag(const struct device *device)
{
	return image_of(device->queue)->session.tag;
}

static int image_set_tag(const struct device *device, const char *text)
{
	return ceph_session_set_tag(&image_of(device->queue)->session, text);
}

static int image_run(struct io *io)
{
	return io->operation == IO_CALL
		       ? io->call(io)
		       : ceph_session_run(&image_of(io->device->queue)->session, io);
}

static void image_start(struct io_queue *queue, struct io *io)
{
	struct ceph_image *image = image_of(queue);

	io->transferred = 0;
	if (io->operation == IO_CALL || io->operation == IO_EXTENT)
		image->host->operations->start(image->host, io);
	else
		hand_to_thread(image, io);
}

static uint64_t image_now(struct io_queue *queue)
{
	struct io_queue *host = image_of(queue)->host;

	return host->operations->now(host);
}

static const struct io_queue_operations operations = {
	.close = image_close,
	.refresh = image_refresh,
	.limits = image_limits,
	.found_tag = image_found_tag,
	.set_tag = image_set_tag,
	.run = image_run,
	.start = image_start,
	.now = image_now,
};

/* Reaching and opening */

/* Another host would have to wait for a lock that is left behind. */
static void let_go_at_exit(void)
{
	uint64_t end_ns = clock_monotonic_ns() + EXIT_PATIENCE_NS;
	struct ceph_image *image;
	bool closing;

	if (registry.process != getpid())
		return;
	pthread_mutex_lock(&registry.lock);
	do {
		closing = false;
		LIST_FOREACH(image, &registry.images, link) {
			if (image->state == IMAGE_OPEN)
				continue;
			set_state(image, IMAGE_CLOSING);
			closing = true;
		}
	} while (closing && !wait_until(&registry.closed, end_ns));
	pthread_mutex_unlock(&registry.lock);
}

/* Needs the lock. */
static int begin_reaching(const char *path, struct error *error)
{
	struct ceph_image *image = calloc(1, sizeof(*image));

	if (!image)
		return error_set(error, -ENOMEM, "no memory to open %s", path);

	int result = ceph_name_parse(&image->name, path, error);

	snprintf(image->path, sizeof(image->path), "%s", path);
	image->queue = (struct io_queue){ .operations = &operations, .descriptor = -1 };
	image->session.changed = changed;
	image->session.ended = ended;
	image->asked_ns = clock_monotonic_ns();
	STAILQ_INIT(&image->unstarted);
	pthread_cond_init(&image->wanted, NULL);
	/* librbd's threads inherit its mask, and so leave the process's signals alone. */
	if (!result && thread_start_detached(thread_main, image, 0))
		result = error_set(error, -ENOMEM, "cannot start a thread for %s", path);
	if (result) {
		pthread_cond_destroy(&image->wanted);
		free(image);
		return result;
	}
	LIST_INSERT_HEAD(&registry.images, image, link);
	return -EINPROGRESS;
}

/* Needs the lock. Callers would take some of Ceph's codes for advice on how to try again. */
static int report_failure(struct ceph_image *image, struct error *error)
{
	int result = image->result == -ENOENT || image->result == -EBUSY ? image->result : -EIO;

	set_state(image, IMAGE_CLOSING);
	return error_set(error, result, "cannot open %s: %s", image->path, image->error.message);
}

int ceph_reach(const char *path, struct error *error)
{
	int result = 0;

	pthread_mutex_lock(&registry.lock);

	struct ceph_image *image = find(path);

	if (!image)
		result = begin_reaching(path, error);
	else if (image->state == IMAGE_FAILED)
		result = report_failure(image, error);
	else if (image->state == IMAGE_REACHING || image->state == IMAGE_CLOSING)
		result = -EINPROGRESS;
	if (image)
		image->asked_ns = clock_monotonic_ns();
	/* Only now that librbd is loaded, so that this runs before its destructors. */
	if (result != -EINPROGRESS && image && !registry.process && !atexit(let_go_at_exit))
		registry.process = getpid();
	pthread_mutex_unlock(&registry.lock);
	return result;
}

static int not_reached(const char *path, struct error *error)
{
	return error_set(error, -EAGAIN,
			 "%s is a Ceph image, which can be a disk but not a cache; name an SSD",
			 path);
}

int ceph_identify(const char *path, char *identity, struct error *error)
{
	pthread_mutex_lock(&registry.lock);

	const struct ceph_image *image = find(path);
	bool reached = image && (image->state == IMAGE_REACHED || image->state == IMAGE_OPEN);

	if (reached)
		memcpy(identity, image->session.identity, DEVICE_IDENTITY_SIZE);
	pthread_mutex_unlock(&registry.lock);
	return reached ? 0 : not_reached(path, error);
}

int ceph_open(struct device *device, const char *path, struct error *error)
{
	pthread_mutex_lock(&registry.lock);

	struct ceph_image *image = find(path);
	enum image_state state = image ? image->state : IMAGE_CLOSING;

	if (state == IMAGE_REACHED)
		set_state(image, IMAGE_OPEN);
	pthread_mutex_unlock(&registry.lock);
	if (state == IMAGE_OPEN)
		return error_set(error, -EBUSY, "%s is busy: another LUN serves it already", path);
	if (state != IMAGE_REACHED)
		return not_reached(path, error);
	image->host = device->queue;
	device->queue = &image->queue;
	device->descriptor = -1;
	device->alignment = 512;
	device->discard = DISCARD_ZEROES;
	return image_refresh(device);
}
