#include "initiator-tools/postgres/registry.h"

#include "port/atomics.h"
#include "storage/ipc.h"
#include "storage/shmem.h"

#include "classifier/class.h"
#include "initiator-tools/postgres/settings.h"

/* A slot that changes faster than it can be read holds statements too short to matter. */
#define READ_ATTEMPTS 4

struct registry_slot {
	pg_atomic_uint32 version; /* odd during an update */
	int count;
	struct use uses[FLEXIBLE_ARRAY_MEMBER];
};

static char *slots;
static struct registry_slot *own;
static bool exited;

static Size slot_size(void)
{
	return CACHELINEALIGN(offsetof(struct registry_slot, uses) +
			      settings.max_relations * sizeof(struct use));
}

static struct registry_slot *slot_at(int index)
{
	return (struct registry_slot *)(slots + index * slot_size());
}

Size registry_size(void)
{
	return mul_size(MaxBackends, slot_size());
}

void registry_attach(void)
{
	bool found;

	slots = ShmemInitStruct("pg_dss registry", registry_size(), &found);
	for (int i = 0; i < MaxBackends && !found; i++) {
		pg_atomic_init_u32(&slot_at(i)->version, 0);
		slot_at(i)->count = 0;
	}
}

static void leave(int status, Datum argument)
{
	(void)status;
	(void)argument;
	registry_begin_update();
	registry_end_update();
	/* The slot may pass to a new process before this one has freed its last statement. */
	own = NULL;
	exited = true;
}

static void advance_version(void)
{
	pg_write_barrier();
	pg_atomic_write_u32(&own->version, pg_atomic_read_u32(&own->version) + 1);
	pg_write_barrier();
}

void registry_begin_update(void)
{
	if (unlikely(!own)) {
		if (exited || proc_exit_inprogress || compat_backend_index() < 0)
			return;
		/* Not before_shmem_exit(): PG_ENSURE_ERROR_CLEANUP needs that list to be a stack.
		 */
		on_shmem_exit(leave, 0);
		own = slot_at(compat_backend_index());
	}
	advance_version();
	own->count = 0;
}

void registry_add(const struct use *uses, int count)
{
	if (!own || count == 0)
		return;
	count = Min(count, settings.max_relations - own->count);
	memcpy(&own->uses[own->count], uses, count * sizeof(*uses));
	own->count += count;
}

void registry_end_update(void)
{
	if (own)
		advance_version();
}

static int copy_slot(struct registry_slot *slot, struct use *uses)
{
	for (int attempt = 0; attempt < READ_ATTEMPTS; attempt++) {
		uint32 version = pg_atomic_read_u32(&slot->version);
		int count;

		pg_read_barrier();
		count = *(volatile int *)&slot->count;
		memcpy(uses, slot->uses, count * sizeof(*uses));
		pg_read_barrier();
		if (version % 2 == 0 && version == pg_atomic_read_u32(&slot->version))
			return count;
	}
	return 0;
}

struct use *registry_copy(bool include_own, int *count)
{
	Size capacity = 2 * (Size)settings.max_relations;
	struct use *uses = palloc(capacity * sizeof(*uses));

	*count = 0;
	for (int i = 0; i < MaxBackends; i++) {
		if (!include_own && slot_at(i) == own)
			continue;
		if (capacity - *count < (Size)settings.max_relations) {
			capacity *= 2;
			uses = repalloc_huge(uses, capacity * sizeof(*uses));
		}
		*count += copy_slot(slot_at(i), uses + *count);
	}
	return uses;
}

size_t use_list_probes(const struct use *uses, int count, struct plan_probe *probes)
{
	size_t found = 0;

	for (const struct use *use = uses; use < uses + count; use++)
		if (use->access == PLAN_ACCESS_RANDOM && use->relation == use->table)
			probes[found++] = (struct plan_probe){ use_key(use), use->level };
	return found;
}

struct plan_ranking use_rank(const struct use *uses, int count)
{
	struct plan_probe *probes = palloc(count * sizeof(*probes));

	return plan_rank(probes, use_list_probes(uses, count, probes));
}

uint8 use_class(const struct use *use, const struct plan_ranking *rankings, int count)
{
	if (use->override != CLASS_NONE)
		return use->override;
	return plan_class(use->access, use_key(use), rankings, count);
}
