#include "backing/ownership/lease.h"

#include "backing/core/core.h"

/* Ticks and not time, which also passes while the process is paused. */
#define PATIENCE_TICKS 20

static uint64_t now(const struct cache *cache)
{
	return cache->queue->operations->now(cache->queue);
}

static bool is_shared(const struct cache *cache)
{
	return cache->superblock.settings.shared;
}

/* Only the server that expelled a member, and the other member, know of that. */
static int check_lone_member(const struct cache *cache, struct error *error)
{
	const struct mirror *mirror = &cache->mirror;
	unsigned int self = mirror->label.self;

	if (!is_shared(cache) || cache->options.choose || !mirror->found_alone ||
	    !claim_was_foreign(&cache->lease.claim))
		return 0;
	return error_set(
		error, -ESTALE,
		"%s may have missed writes that the server %s made to %s; bring that back, or run 'dssadm mirror choose %s'",
		mirror->members[self]->path, cache->lease.claim.previous.name,
		mirror->label.members[!self].path, mirror->members[self]->path);
}

int lease_acquire(struct cache *cache, struct error *error)
{
	struct claim *claim = &cache->lease.claim;
	bool again = claim->buffer != NULL;

	if (cache->options.queue)
		return 0;

	int result = again ? 0 : claim_init(claim, cache->path, error);

	if (!result)
		result = claim_await(claim, cache->mirror.members, error);
	if (!result && !cache->options.read_only)
		result = check_lone_member(cache, error);
	if (result || cache->options.read_only)
		return result;
	result = claim_take(claim, error);
	if (result)
		return result;
	if (!again && claim_was_unlocked(claim))
		return -EAGAIN;
	if (claim_was_foreign(claim) && !claim->previous.released)
		cache_log(cache, "took over %s from the server %s, which had fallen silent%s",
			  cache->path, claim->previous.name,
			  is_shared(cache) ? "" : "; a cache that servers share needs shared=on");
	cache->lease.pins = true;
	mirror_pin(&cache->mirror, true);
	claim_keep(claim, true);
	return 0;
}

bool lease_confirm(struct cache *cache)
{
	struct claim *claim = &cache->lease.claim;

	if (!claim->kept)
		return true;
	claim_keep(claim, false);
	if (!claim->held || !claim_renew(claim))
		return false;
	claim_keep(claim, true);
	return true;
}

static void stop_keeping(struct cache *cache)
{
	claim_keep(&cache->lease.claim, false);
	if (cache->lease.pins)
		mirror_pin(&cache->mirror, false);
	cache->lease.pins = false;
}

void lease_begin(struct cache *cache)
{
	struct lease *lease = &cache->lease;

	STAILQ_INIT(&lease->gate.held);
	stop_keeping(cache);
	if (cache->options.queue || cache->options.read_only) {
		lease->gate.open_until_ns = UINT64_MAX;
		return;
	}
	device_move(&lease->ssd, &cache->mirror.aside);
	cache->ssd.gate = &lease->gate;
	cache->mirror.aside.gate = &lease->gate;
}

void lease_end(struct cache *cache)
{
	struct lease *lease = &cache->lease;

	stop_keeping(cache);
	if (!lease->lost && device_is_open(&cache->ssd))
		claim_release(&lease->claim, cache->mirror.members);
	claim_destroy(&lease->claim);
}

static void transfer(struct cache *cache, enum io_operation operation, uint64_t offset,
		     void (*done)(struct io *io, int result))
{
	struct lease *lease = &cache->lease;

	if (operation == IO_WRITE)
		claim_encode(&lease->claim, lease->claim.buffer);
	lease->io = (struct io){ &lease->ssd,
				 operation,
				 .offset = offset,
				 .length = CLAIM_SIZE,
				 .buffer = lease->claim.buffer,
				 .done = done,
				 .context = cache };
	io_start(&lease->io);
}

static void renewed(struct io *io, int result)
{
	struct cache *cache = io->context;
	struct lease *lease = &cache->lease;

	lease->renewing = false;
	if (!result)
		lease->ends_ns = lease->began_ns + LEASE_NS;
	if (!result && now(cache) < lease->ends_ns)
		lease->ticks_in_doubt = 0;
	if (result)
		lease->ticks_in_doubt = PATIENCE_TICKS;
	if (result && is_shared(cache) && now(cache) >= lease->ends_ns)
		cache_fail(cache, result);
	cache_wake(cache);
}

static void owner_read(struct io *io, int result)
{
	struct cache *cache = io->context;
	struct lease *lease = &cache->lease;
	const struct disk_claim *owner = io->buffer;
	enum claim_holder holder = result ? CLAIM_OURS : claim_judge(&lease->claim, io->buffer);

	/* A member that has just joined has none, and one that failed a write has the last. */
	if (holder == CLAIM_NOBODYS ||
	    (holder == CLAIM_ANOTHERS && owner->token == lease->claim.previous.token)) {
		transfer(cache, IO_WRITE, OWNER_OFFSET, renewed);
		return;
	}
	if (holder == CLAIM_ANOTHERS) {
		lease->lost = true;
		cache_log(
			cache,
			"the server %s has taken over %s; nothing more is written here, so delete its LUNs",
			owner->name, cache->path);
		cache_fail(cache, -ENOLINK);
	}
	renewed(io, result);
}

static void heartbeat_written(struct io *io, int result)
{
	if (result)
		renewed(io, result);
	else
		transfer(io->context, IO_READ, OWNER_OFFSET, owner_read);
}

void lease_tick(struct cache *cache)
{
	struct lease *lease = &cache->lease;

	lease->ticks_in_doubt += lease->renewing && lease->ticks_in_doubt < PATIENCE_TICKS;
}

/* What stands in for an SSD has none to keep. */
static bool is_kept(const struct cache *cache)
{
	return cache->ssd.gate && device_is_open(&cache->ssd);
}

void lease_advance(struct cache *cache)
{
	struct lease *lease = &cache->lease;
	bool gives_up = !is_shared(cache) && lease->ticks_in_doubt == PATIENCE_TICKS;

	if (is_kept(cache) && !lease->lost && !lease->renewing &&
	    cache->now_ns >= lease->began_ns + RENEWAL_NS) {
		lease->renewing = true;
		lease->began_ns = cache->now_ns;
		transfer(cache, IO_WRITE, HEARTBEAT_OFFSET, heartbeat_written);
	}
	io_gate_set(&lease->gate, !is_kept(cache) || gives_up ? UINT64_MAX : lease->ends_ns,
		    cache_is_fenced(cache));
}

bool lease_is_at_rest(const struct cache *cache)
{
	const struct lease *lease = &cache->lease;

	return !lease->renewing && (cache->failed || now(cache) < lease->gate.open_until_ns);
}
