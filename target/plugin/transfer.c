/* The commands that move or compare data. */
#include "target/plugin/steps.h"

static uint64_t remaining(const struct exchange *exchange)
{
	return exchange->position < exchange->command.length
		       ? exchange->command.length - exchange->position
		       : 0;
}

static uint64_t whole_sectors(uint64_t length)
{
	return min_t(uint64_t, length - length % CACHE_SECTOR_SIZE, CACHE_MAX_TRANSFER);
}

static const uint8_t *sent_for(const struct exchange *exchange, const struct cache_request *request)
{
	return (const uint8_t *)scsi_get_out_buffer(exchange->cmd) +
	       (request->offset - exchange->command.offset);
}

/* An initiator's buffer may end within a sector, which then goes through the scratch buffer. */
void step_read(struct exchange *exchange)
{
	uint8_t *buffer = scsi_get_in_buffer(exchange->cmd);
	uint64_t tail = exchange->command.length % CACHE_SECTOR_SIZE;

	if (remaining(exchange) >= CACHE_SECTOR_SIZE) {
		exchange_submit(exchange, CACHE_READ, buffer + exchange->position,
				whole_sectors(remaining(exchange)));
	} else if (remaining(exchange)) {
		if (exchange_reserve_scratch(exchange, CACHE_SECTOR_SIZE))
			exchange_submit(exchange, CACHE_READ, exchange->scratch, CACHE_SECTOR_SIZE);
	} else {
		if (tail)
			memcpy(buffer + exchange->command.length - tail, exchange->scratch, tail);
		exchange_finish(exchange, SENSE_GOOD);
	}
}

static bool overlay_tail(struct cache_request *request)
{
	struct exchange *exchange = container_of(request, struct exchange, request);

	memcpy(request->buffer, sent_for(exchange, request),
	       exchange->command.length % CACHE_SECTOR_SIZE);
	return true;
}

void step_write(struct exchange *exchange)
{
	uint8_t *buffer = scsi_get_out_buffer(exchange->cmd);

	if (remaining(exchange) >= CACHE_SECTOR_SIZE) {
		exchange_submit(exchange, CACHE_WRITE, buffer + exchange->position,
				whole_sectors(remaining(exchange)));
	} else if (!remaining(exchange)) {
		exchange_finish(exchange, SENSE_GOOD);
	} else if (exchange_reserve_scratch(exchange, STEP_SIZE)) {
		exchange->request.modify = overlay_tail;
		exchange_submit(exchange, CACHE_MODIFY, exchange->scratch, CACHE_SECTOR_SIZE);
	}
}

void step_write_and_verify(struct exchange *exchange)
{
	if (remaining(exchange)) {
		step_write(exchange);
		return;
	}
	exchange->position = 0;
	exchange->step = step_verify;
	step_verify(exchange);
}

/* On a miscompare, records where it is, counted from the start of the command's range. */
static bool matches(struct exchange *exchange, uint64_t start, const uint8_t *found,
		    const uint8_t *expected, size_t length)
{
	size_t same = 0;

	if (!memcmp(found, expected, length))
		return true;
	while (found[same] == expected[same])
		same++;
	exchange->information = start + same;
	return false;
}

static bool last_read_matches(struct exchange *exchange)
{
	uint64_t start = exchange->request.offset - exchange->command.offset;
	uint64_t length = min(exchange->request.length, exchange->command.length - start);
	size_t sector_size = 1U << exchange->cmd->dev->blk_shift;

	if (exchange->command.comparison == COMPARE_NOTHING)
		return true;
	if (exchange->command.comparison == COMPARE_ALL)
		return matches(exchange, start, exchange->scratch,
			       sent_for(exchange, &exchange->request), length);
	for (uint64_t at = 0; at < length; at += sector_size)
		if (!matches(exchange, start + at, exchange->scratch + at,
			     scsi_get_out_buffer(exchange->cmd), sector_size))
			return false;
	return true;
}

/* Reads even with nothing to compare, since that is what finds lost sectors. */
void step_verify(struct exchange *exchange)
{
	uint64_t length =
		min_t(uint64_t, roundup(remaining(exchange), CACHE_SECTOR_SIZE), STEP_SIZE);

	if (exchange->position && !last_read_matches(exchange))
		exchange_finish(exchange, SENSE_MISCOMPARE);
	else if (!length)
		exchange_finish(exchange, SENSE_GOOD);
	else if (exchange_reserve_scratch(exchange, length))
		exchange_submit(exchange, CACHE_READ, exchange->scratch, length);
}

static void modify_next(struct exchange *exchange, bool (*modify)(struct cache_request *request))
{
	uint64_t length = whole_sectors(remaining(exchange));

	exchange->request.modify = modify;
	if (!length)
		exchange_finish(exchange, SENSE_GOOD);
	else if (exchange_reserve_scratch(exchange, length))
		exchange_submit(exchange, CACHE_MODIFY, exchange->scratch, length);
}

static bool swap_if_equal(struct cache_request *request)
{
	struct exchange *exchange = container_of(request, struct exchange, request);
	const uint8_t *expected = sent_for(exchange, request);

	if (!matches(exchange, 0, request->buffer, expected, request->length)) {
		exchange->verdict = SENSE_MISCOMPARE;
		return false;
	}
	memcpy(request->buffer, expected + request->length, request->length);
	return true;
}

void step_compare_and_write(struct exchange *exchange)
{
	modify_next(exchange, swap_if_equal);
}

static bool set_bits(struct cache_request *request)
{
	const uint8_t *bits = sent_for(container_of(request, struct exchange, request), request);
	uint8_t *bytes = request->buffer;

	for (size_t i = 0; i < request->length; i++)
		bytes[i] |= bits[i];
	return true;
}

void step_or_write(struct exchange *exchange)
{
	modify_next(exchange, set_bits);
}

void step_prefetch(struct exchange *exchange)
{
	if (!exchange->position) {
		struct cache_stats stats;

		/* Anything beyond the cache's size would only push out what came before it. */
		cache_get_stats(exchange->lun->shared->host.cache, &stats);
		exchange->command.length =
			min(exchange->command.length, stats.capacity_blocks * CACHE_BLOCK_SIZE);
		if (exchange->command.immediate)
			exchange_answer_early(exchange);
	}
	if (remaining(exchange))
		exchange_submit(exchange, CACHE_PREFETCH, NULL,
				min_t(uint64_t, remaining(exchange), STEP_SIZE));
	else
		exchange_finish(exchange, SENSE_GOOD);
}

void step_synchronize(struct exchange *exchange)
{
	exchange->command.offset = 0;
	if (exchange->count++)
		exchange_finish(exchange, SENSE_GOOD);
	else
		exchange_submit(exchange, CACHE_SYNC, NULL, 0);
}
