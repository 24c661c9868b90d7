#include "tests/model/drive.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "common/macros.h"

#define QUEUE_DEPTH 32
#define STARVED_NS 100e6

void drive_submit(struct drive *drive, struct drive_request *request, uint64_t now_ns)
{
	struct drive_request **end = &drive->queue;

	while (*end)
		end = &(*end)->next;
	*end = request;
	request->next = NULL;
	request->arrived_ns = now_ns;
	drive->waiting++;
}

/* A disk sweeps upward through what it had been sent by then, unless the oldest is starving. */
static struct drive_request **choose(struct drive *drive, uint64_t start_ns)
{
	struct drive_request **best = &drive->queue, **link = best;
	uint64_t head = drive->timing.head;

	if (!drive->timing.rotating || (*best)->access.kind > ACCESS_WRITE ||
	    (double)(start_ns - (*best)->arrived_ns) >= STARVED_NS * drive->scale)
		return best;
	for (int i = 0; i < QUEUE_DEPTH && *link && (*link)->arrived_ns <= start_ns; i++) {
		if ((*link)->access.offset - head < (*best)->access.offset - head)
			best = link;
		link = &(*link)->next;
	}
	return best;
}

/* A request starts when the last one was due, so waking late does not slow the drive. */
static void start_next(struct drive *drive)
{
	uint64_t start_ns = MAX(drive->free_ns, drive->queue->arrived_ns);
	struct drive_request **link = choose(drive, start_ns);
	uint64_t ns = timing_serve(&drive->timing, &(*link)->access);

	drive->active = *link;
	*link = drive->active->next;
	drive->busy_ns += ns;
	drive->free_ns = start_ns + (uint64_t)((double)ns * drive->scale);
}

static int fault_for(struct drive *drive, const struct access *access)
{
	for (size_t i = 0; i < drive->fault_count; i++) {
		struct drive_fault *fault = &drive->faults[i];
		bool overlaps = access->offset < fault->offset + fault->length &&
				fault->offset < access->offset + access->length;

		if (!(fault->kinds >> access->kind & 1) || !fault->times ||
		    !(overlaps || access->kind == ACCESS_FLUSH))
			continue;
		if (fault->skip) {
			fault->skip--;
			continue;
		}
		fault->times--;
		drive->failed++;
		return fault->code;
	}
	return 0;
}

uint64_t drive_advance(struct drive *drive, uint64_t now_ns)
{
	while (!drive->stalled && (drive->active || drive->queue)) {
		if (!drive->active)
			start_next(drive);
		if (drive->free_ns > now_ns)
			return drive->free_ns;

		struct drive_request *request = drive->active;

		drive->active = NULL;
		drive->waiting--;
		drive->requests[request->access.kind]++;
		drive->bytes[request->access.kind] += request->access.length;
		drive->stalled = drive->until_stall == 1;
		if (drive->until_stall)
			drive->until_stall--;
		request->finish(request, fault_for(drive, &request->access));
	}
	return 0;
}

static bool add_fault(struct drive *drive, const char *text)
{
	uint64_t fields[6];

	for (size_t i = 0; i < ARRAY_LENGTH(fields); i++) {
		char *end;

		fields[i] = strtoull(text, &end, 10);
		if (end == text)
			return false;
		text = end;
	}
	if (drive->fault_count == DRIVE_MOST_FAULTS)
		return false;
	drive->faults[drive->fault_count++] = (struct drive_fault){
		fields[0], fields[1], fields[2], fields[3], fields[4], fields[5],
	};
	return true;
}

bool drive_command(struct drive *drive, const char *text)
{
	if (!strncmp(text, "fail ", strlen("fail ")))
		return add_fault(drive, text + strlen("fail "));
	if (!strncmp(text, "scale ", strlen("scale "))) {
		drive->scale = strtod(text + strlen("scale "), NULL);
	} else if (!strncmp(text, "stall ", strlen("stall "))) {
		drive->until_stall = strtoull(text + strlen("stall "), NULL, 10);
	} else if (!strcmp(text, "stall") || !strcmp(text, "resume")) {
		drive->stalled = !strcmp(text, "stall");
		drive->until_stall = 0;
	} else if (!strcmp(text, "nodiscard")) {
		drive->cannot_discard = true;
	} else if (!strcmp(text, "heal")) {
		drive->fault_count = 0;
	} else if (!strcmp(text, "reset")) {
		memset(drive->requests, 0, sizeof(drive->requests));
		memset(drive->bytes, 0, sizeof(drive->bytes));
		drive->busy_ns = drive->failed = drive->timing.seeks = 0;
	} else {
		return false;
	}
	return true;
}

void drive_report(const struct drive *drive, FILE *out)
{
	static const char *const names[ACCESS_KINDS] = { "read", "write", "flush", "trim" };

	fputc('{', out);
	for (int kind = 0; kind < ACCESS_KINDS; kind++)
		fprintf(out, "\"%s_requests\": %" PRIu64 ", \"%s_bytes\": %" PRIu64 ", ",
			names[kind], drive->requests[kind], names[kind], drive->bytes[kind]);
	fprintf(out,
		"\"seeks\": %" PRIu64 ", \"failed\": %" PRIu64 ", \"waiting\": %" PRIu64
		", \"busy_seconds\": %.9f}\n",
		drive->timing.seeks, drive->failed, drive->waiting, (double)drive->busy_ns / 1e9);
}
