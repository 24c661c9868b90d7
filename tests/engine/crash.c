/* What the death of the process, or of the power, leaves on simulated devices. */
#include <sys/param.h>

#include "tests/engine/sim.h"
#include "tests/support/random.h"

#define SECTOR 512

/* `luck` is in eighths: how much of what was volatile this device gets to keep. */
static void land(struct image *image, const struct volatile_write *write, uint64_t luck,
		 uint64_t *random)
{
	if (random_below(random, 4)) {
		if (random_below(random, 8) < luck)
			image_write(image, write->offset, write->bytes, write->length);
		return;
	}
	for (uint64_t done = 0; done < write->length; done += SECTOR)
		if (random_below(random, 8) < luck)
			image_write(image, write->offset + done,
				    write->bytes ? write->bytes + done : NULL, SECTOR);
}

static struct volatile_write unexecuted_write(const struct sim *sim, const struct flight *flight,
					      const struct sim_disk *disk)
{
	const struct io *io = flight->io;

	if (flight->executed || sim_disk_of(sim, io) != disk || !io_changes_data(io) ||
	    disk->faults.write)
		return (struct volatile_write){ 0 };
	return (struct volatile_write){ .offset = io->offset,
					.length = io->length,
					.bytes = io->buffer };
}

static void cut_power(const struct sim *sim, const struct sim_disk *disk, struct sim_disk *after,
		      uint64_t *random)
{
	uint64_t luck = random_below(random, 9);
	const struct volatile_write *write;

	TAILQ_FOREACH(write, &disk->writes, link)
		land(&after->durable, write, luck, random);
	for (unsigned int i = 0; i < sim->flight_count; i++) {
		struct volatile_write flying = unexecuted_write(sim, &sim->flights[i], disk);

		land(&after->durable, &flying, luck, random);
	}
	image_copy(&after->current, &after->durable);
}

static void kill_process(const struct sim *sim, const struct sim_disk *disk, struct sim_disk *after,
			 uint64_t *random)
{
	const struct volatile_write *write;

	image_copy(&after->current, &after->durable);
	TAILQ_FOREACH(write, &disk->writes, link)
		sim_write(after, write->offset, write->bytes, write->length)->completed_at = 0;
	for (unsigned int i = 0; i < sim->flight_count; i++) {
		struct volatile_write flying = unexecuted_write(sim, &sim->flights[i], disk);

		if (flying.length && random_below(random, 2))
			sim_write(after, flying.offset, flying.bytes, flying.length)->completed_at =
				0;
	}
}

struct sim *sim_crash(const struct sim *sim, enum sim_crash kind, uint64_t seed)
{
	struct sim *crashed = sim_create(seed);

	for (unsigned int i = 0; i < sim->disk_count; i++) {
		const struct sim_disk *disk = &sim->disks[i];
		struct sim_disk *after = sim_add_disk(crashed, disk->path, 0);

		after->identity = disk->identity;
		after->size = disk->size;
		after->alignment = disk->alignment;
		after->discard = disk->discard;
		after->is_file = disk->is_file;
		after->slowness = disk->slowness;
		after->faults.ignores_flushes = disk->faults.ignores_flushes;
		after->faults.ignores_blocking_flushes = disk->faults.ignores_blocking_flushes;
		image_copy(&after->durable, &disk->durable);
		if (kind == SIM_POWER_CUT)
			cut_power(sim, disk, after, &crashed->random);
		else
			kill_process(sim, disk, after, &crashed->random);
		after->modified_ns = disk->modified_ns;
		after->proves = disk->proves;
	}
	return crashed;
}
