#include "tests/model/queue.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "common/macros.h"

struct model_request {
	struct drive_request request;
	struct io *io;
};

static struct model_queue *model_of(struct io_queue *queue)
{
	return CONTAINER_OF(queue, struct model_queue, queue);
}

static bool is_ssd(const struct device *device)
{
	return device->descriptor == 0;
}

static int model_identify(struct io_queue *queue, const char *path, char *identity,
			  struct error *error)
{
	(void)queue;
	(void)error;
	snprintf(identity, DEVICE_IDENTITY_SIZE, "model:%s", path);
	return 0;
}

static int model_refresh(struct device *device)
{
	const struct model_queue *model = model_of(device->queue);

	device->size = is_ssd(device) ? model->ssd_size : model->disk_size;
	device->alignment = 512;
	device->is_file = true;
	return 0;
}

static int model_open(struct device *device, const char *path,
		      const struct device_open_options *options, struct error *error)
{
	struct model_queue *model = model_of(device->queue);

	device->descriptor = strcmp(path, MODEL_SSD) != 0;
	if (is_ssd(device) && options->grow_to > model->ssd_size) {
		free(model->ssd_image);
		model->ssd_size = options->grow_to;
		model->ssd_image = calloc(1, options->grow_to);
		if (!model->ssd_image)
			return error_set(error, -ENOMEM, "out of memory");
	}
	return model_refresh(device);
}

static void model_close(struct device *device)
{
	(void)device;
}

static bool model_probe(struct device *device, char *name, size_t size)
{
	(void)device;
	snprintf(name, size, "nothing");
	return false;
}

static int model_run(struct io *io)
{
	uint8_t *image = model_of(io->device->queue)->ssd_image;

	if (io->operation == IO_READ && is_ssd(io->device))
		memcpy(io->buffer, image + io->offset, io->length);
	else if (io->operation == IO_READ)
		memset(io->buffer, 0, io->length);
	else if (io->operation == IO_WRITE && is_ssd(io->device))
		memcpy(image + io->offset, io->buffer, io->length);
	return 0;
}

static void end(struct model_queue *model, struct io *io, int result)
{
	io->result = result;
	STAILQ_INSERT_TAIL(&model->ended, io, link);
}

static void finish(struct drive_request *request, int fault)
{
	struct model_request *whole = CONTAINER_OF(request, struct model_request, request);
	struct io *io = whole->io;

	if (io->operation == IO_READ)
		memset(io->buffer, 0, io->length);
	end(model_of(io->device->queue), io, -fault);
	free(whole);
}

static void model_start(struct io_queue *queue, struct io *io)
{
	struct model_queue *model = model_of(queue);

	if (io->operation == IO_CALL) {
		end(model, io, io->call(io));
		return;
	}

	struct model_request *whole = malloc(sizeof(*whole));
	enum access_kind kind = io->operation == IO_READ    ? ACCESS_READ
				: io->operation == IO_WRITE ? ACCESS_WRITE
				: io->operation == IO_FLUSH ? ACCESS_FLUSH
							    : ACCESS_TRIM;

	if (!whole)
		abort();
	*whole = (struct model_request){
		{ .access = { kind, io->offset, io->length }, .finish = finish }, io
	};
	drive_submit(is_ssd(io->device) ? &model->ssd : &model->disk, &whole->request,
		     model->now_ns);
}

static void model_submit(struct io_queue *queue)
{
	(void)queue;
}

static void model_reap(struct io_queue *queue)
{
	struct model_queue *model = model_of(queue);
	struct io_list ended = STAILQ_HEAD_INITIALIZER(ended);
	struct io *io;

	STAILQ_CONCAT(&ended, &model->ended);
	while ((io = STAILQ_FIRST(&ended))) {
		STAILQ_REMOVE_HEAD(&ended, link);
		io_complete(io, io->result);
	}
}

static void model_wake(struct io_queue *queue)
{
	model_of(queue)->woken = true;
}

/* Moves the clock on to the next request's end, or by a tick. */
static void model_wait(struct io_queue *queue, int timeout_ms)
{
	struct model_queue *model = model_of(queue);
	uint64_t ssd_ns = drive_advance(&model->ssd, model->now_ns);
	uint64_t disk_ns = drive_advance(&model->disk, model->now_ns);
	uint64_t tick_ns = model->now_ns + IO_TICK_NS;

	(void)timeout_ms;
	if (!model->woken && STAILQ_EMPTY(&model->ended)) {
		model->now_ns = MIN(ssd_ns ? ssd_ns : tick_ns, disk_ns ? disk_ns : tick_ns);
		drive_advance(&model->ssd, model->now_ns);
		drive_advance(&model->disk, model->now_ns);
	}
	model->woken = false;
}

static uint64_t model_now(struct io_queue *queue)
{
	return model_of(queue)->now_ns;
}

void model_queue_init(struct model_queue *model, uint64_t disk_size, struct timing disk_timing)
{
	static const struct io_queue_operations operations = {
		.identify = model_identify,
		.open = model_open,
		.close = model_close,
		.refresh = model_refresh,
		.probe = model_probe,
		.run = model_run,
		.start = model_start,
		.submit = model_submit,
		.reap = model_reap,
		.wake = model_wake,
		.wait = model_wait,
		.now = model_now,
	};

	*model = (struct model_queue){
		.queue = { .operations = &operations },
		.ssd = { .scale = 1 },
		.disk = { .timing = disk_timing, .scale = 1 },
		.disk_size = disk_size,
		.now_ns = NS_PER_SECOND,
	};
	STAILQ_INIT(&model->ended);
}
