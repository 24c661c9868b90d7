#include "capture/daemon/status.h"

#include <unistd.h>

#include "common/clock.h"
#include "common/metrics.h"
#include "common/units.h"

#define PREFIX "hyperion_"

uint64_t status_dropped(const struct recorder_counters *counters)
{
	uint64_t dropped = 0;

	for (unsigned int cause = GAP_KERNEL; cause < RECORDER_CAUSES; cause++)
		dropped += counters->dropped[cause];
	return dropped;
}

static const char *thinning_name(enum thinning reason)
{
	return archive_gap_cause_name(reason == THIN_CUTOFF ? GAP_CUTOFF : GAP_DUPLICATE);
}

static json_t *interface_json(const struct interface_status *interface)
{
	const struct recorder_counters *counters = &interface->recorder.counters;
	json_t *dropped = json_object();
	json_t *left_out = json_object();

	for (enum thinning reason = 0; reason < THIN_KEEP; reason++)
		json_object_set_new(left_out, thinning_name(reason),
				    json_integer((json_int_t)counters->left_out[reason]));
	for (unsigned int cause = GAP_KERNEL; cause < RECORDER_CAUSES; cause++)
		json_object_set_new(dropped, archive_gap_cause_name(cause),
				    json_integer((json_int_t)counters->dropped[cause]));
	return json_pack("{s:o?, s:o?, s:b, s:I, s:I, s:o, s:o}", "name",
			 json_string(interface->name), "stream", json_string(interface->stream),
			 "up", interface->recorder.up, "packets", (json_int_t)counters->packets,
			 "bytes", (json_int_t)counters->bytes, "dropped", dropped, "left_out",
			 left_out);
}

json_t *status_json(const struct daemon_status *status)
{
	const struct streamfs_writer_status *writer = &status->writer;
	json_t *interfaces = json_array();

	for (unsigned int i = 0; i < status->interface_count; i++)
		json_array_append_new(interfaces, interface_json(&status->interfaces[i]));
	return json_pack(
		"{s:i, s:s, s:b, s:o?, s:I, s:I, s:I, s:I, s:I, s:b, s:o}", "pid", getpid(),
		"started", units_time(status->started).text, "online", writer->online, "problem",
		writer->online ? NULL : json_string(writer->problem.message), "outages",
		(json_int_t)writer->outages, "buffer_size", (json_int_t)writer->buffer_size,
		"buffered_bytes", (json_int_t)writer->buffered_bytes, "written_bytes",
		(json_int_t)writer->written_bytes, "reloads", (json_int_t)status->reloads,
		"reload_failed", status->reload_failed, "interfaces", interfaces);
}

static void write_single(FILE *out, const char *name, enum metrics_type type, const char *help,
			 uint64_t value)
{
	metrics_family(out, name, type, help);
	metrics_integer(out, name, NULL, value);
}

static void write_interface_metrics(const struct daemon_status *status, FILE *out)
{
	const struct interface_status *first = status->interfaces;
	const struct interface_status *end = first + status->interface_count;

	metrics_family(out, PREFIX "interface_up", METRICS_GAUGE,
		       "Whether the interface is up and being recorded.");
	for (const struct interface_status *each = first; each < end; each++)
		metrics_integer(out, PREFIX "interface_up", METRICS_LABELS("interface", each->name),
				each->recorder.up);
	metrics_family(out, PREFIX "packets_total", METRICS_COUNTER, "Packets archived.");
	for (const struct interface_status *each = first; each < end; each++)
		metrics_integer(out, PREFIX "packets_total",
				METRICS_LABELS("interface", each->name),
				each->recorder.counters.packets);
	metrics_family(out, PREFIX "captured_bytes_total", METRICS_COUNTER,
		       "Bytes of packets archived.");
	for (const struct interface_status *each = first; each < end; each++)
		metrics_integer(out, PREFIX "captured_bytes_total",
				METRICS_LABELS("interface", each->name),
				each->recorder.counters.bytes);
	metrics_family(out, PREFIX "dropped_packets_total", METRICS_COUNTER,
		       "Packets missed, by cause.");
	for (const struct interface_status *each = first; each < end; each++)
		for (unsigned int cause = GAP_KERNEL; cause < RECORDER_CAUSES; cause++)
			metrics_integer(out, PREFIX "dropped_packets_total",
					METRICS_LABELS("interface", each->name, "cause",
						       archive_gap_cause_name(cause)),
					each->recorder.counters.dropped[cause]);
	metrics_family(out, PREFIX "left_out_packets_total", METRICS_COUNTER,
		       "Packets left out on purpose, by cause.");
	for (const struct interface_status *each = first; each < end; each++)
		for (enum thinning reason = 0; reason < THIN_KEEP; reason++)
			metrics_integer(out, PREFIX "left_out_packets_total",
					METRICS_LABELS("interface", each->name, "cause",
						       thinning_name(reason)),
					each->recorder.counters.left_out[reason]);
}

void status_write_metrics(const struct daemon_status *status, FILE *out)
{
	const struct streamfs_writer_status *writer = &status->writer;

	write_interface_metrics(status, out);
	write_single(out, PREFIX "volume_online", METRICS_GAUGE, "Whether the volume takes writes.",
		     writer->online);
	write_single(out, PREFIX "volume_outages_total", METRICS_COUNTER,
		     "Times that the volume went away.", writer->outages);
	write_single(out, PREFIX "volume_size_bytes", METRICS_GAUGE, "Size of the volume.",
		     status->volume.size);
	write_single(out, PREFIX "volume_written_bytes_total", METRICS_COUNTER,
		     "Bytes of packets and index written to the volume.", writer->written_bytes);
	write_single(out, PREFIX "volume_commits_total", METRICS_COUNTER, "Commits.",
		     writer->commits);
	write_single(out, PREFIX "buffer_size_bytes", METRICS_GAUGE, "Size of the write buffer.",
		     writer->buffer_size);
	write_single(out, PREFIX "buffer_used_bytes", METRICS_GAUGE,
		     "Bytes in the write buffer that are not yet durable.", writer->buffered_bytes);
	write_single(out, PREFIX "last_reload_failed", METRICS_GAUGE,
		     "Whether the last reload of the configuration was refused.",
		     status->reload_failed);
	write_single(out, PREFIX "start_time_seconds", METRICS_GAUGE,
		     "When the recorder started, since the epoch.",
		     status->started / NS_PER_SECOND);
}

void status_write_summary(const struct daemon_status *status, FILE *out)
{
	for (unsigned int i = 0; i < status->interface_count; i++) {
		const struct recorder_counters *counters = &status->interfaces[i].recorder.counters;

		fprintf(out, "%s: %s packets (%s), %s dropped", status->interfaces[i].name,
			units_count(counters->packets).text, units_size(counters->bytes).text,
			units_count(status_dropped(counters)).text);
		for (unsigned int cause = GAP_KERNEL; cause < RECORDER_CAUSES; cause++)
			if (counters->dropped[cause])
				fprintf(out, "; %s %s", archive_gap_cause_name(cause),
					units_count(counters->dropped[cause]).text);
		if (counters->left_out[THIN_CUTOFF])
			fprintf(out, "; %s left out beyond the flow cutoff",
				units_count(counters->left_out[THIN_CUTOFF]).text);
		if (counters->left_out[THIN_DUPLICATE])
			fprintf(out, "; %s left out as duplicates",
				units_count(counters->left_out[THIN_DUPLICATE]).text);
		fputc('\n', out);
	}
}
