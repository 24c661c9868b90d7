/*
 * Streams the packets of a search, a piece at a time and no faster than the client reads.
 *
 * The status line is sent before the search has ended, so it cannot say that the answer is short.
 * JSON ends with a line that does. The other formats have no place for one: they break off the
 * transfer after the last packet, which every HTTP client reports. The gaps that the archive knows
 * of beforehand go into headers.
 */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "capture/packet/as_ethernet.h"
#include "capture/web/server.h"
#include "common/clock.h"
#include "common/macros.h"
#include "common/units.h"

#define PIECE_SIZE (64 * 1024)
#define PIECE_WAIT_NS (100 * NS_PER_MS)
#define PCAP_RECORD_OVERHEAD 16
/* Proxies commonly allow 4 KiB of headers. */
#define GAP_HEADERS_SIZE 2500

struct download {
	enum packet_format format;
	uint64_t packet_limit, byte_limit;
	unsigned int accepts_partial;
	bool only_ethernet; /* in place of pcapng, where link types are mixed */
	uint8_t *frame;

	json_t *gaps;
	struct archive_cursor *cursor;
	struct packet_writer *writer;
	uint64_t bytes;
	enum {
		SEARCHING,
		ENDED,
		ENDED_SHORT
	} state;

	FILE *file; /* writes into the piece */
	char *piece;
	size_t piece_size, piece_sent;
};

static const struct {
	const char *type, *disposition;
} formats[] = {
	[PACKET_FORMAT_TEXT] = { "text/plain; charset=utf-8", "inline" },
	[PACKET_FORMAT_JSON] = { "application/x-ndjson", "inline" },
	[PACKET_FORMAT_PCAP] = { "application/vnd.tcpdump.pcap",
				 "attachment; filename=\"hyperion.pcap\"" },
	[PACKET_FORMAT_PCAPNG] = { "application/x-pcapng",
				   "attachment; filename=\"hyperion.pcapng\"" },
};

/* `status` is 1 if a limit held back a packet, 0 at the end of the search, or -errno. */
static void end_search(struct web_request *request, int status)
{
	struct download *download = request->download;
	json_t *report = archive_cursor_report(download->cursor);
	bool complete = !json_is_false(json_object_get(report, "complete"));

	request_add_remark(request, report);
	download->state =
		status >= 0 && (complete || download->accepts_partial) ? ENDED : ENDED_SHORT;
	if (status >= 0 && !complete)
		error_set(&request->error, 0, "some packets could not be read");
	if (download->format == PACKET_FORMAT_JSON) {
		json_t *last =
			status < 0
				? json_pack("{so}", "error", json_of_text(request->error.message))
				: json_pack("{sO?,sb}", "report", report, "limited", status);

		if (!json_dumpf(last, download->file, JSON_COMPACT) && status >= 0)
			download->state = ENDED;
		fputc('\n', download->file);
		json_decref(last);
	}
	if (packet_writer_finish(download->writer, &request->error))
		download->state = ENDED_SHORT;
	json_decref(report);
	archive_cursor_close(download->cursor);
	download->cursor = NULL;
	request_release_slot(request);
}

/* Returns 0, or -errno if the search has just failed. */
static int make_piece(struct web_request *request)
{
	struct download *download = request->download;
	uint64_t deadline = clock_monotonic_ns() + PIECE_WAIT_NS;
	uint64_t enough = download->bytes + PIECE_SIZE;
	int status;

	fseek(download->file, 0, SEEK_SET); /* in memory, so it cannot fail */
	do {
		struct packet_origin origin;
		struct packet packet;

		status = archive_cursor_next(download->cursor, &packet, &origin, &request->error);
		if (status <= 0 || request->packets_sent == download->packet_limit ||
		    download->bytes >= download->byte_limit) {
			end_search(request, status);
			break;
		}
		if (download->frame)
			packet_as_ethernet(&packet, download->frame);
		status = packet_writer_add(download->writer, &packet, &origin, &request->error);
		if (status) {
			end_search(request, status);
			break;
		}
		request->packets_sent++;
		download->bytes += PCAP_RECORD_OVERHEAD + packet.captured_length;
	} while (download->bytes < enough && clock_monotonic_ns() < deadline);
	if (fflush(download->file))
		download->state = ENDED_SHORT;
	download->piece_sent = 0;
	return MIN(status, 0);
}

static ssize_t read_download(void *context, uint64_t position, char *buffer, size_t size)
{
	struct web_request *request = context;
	struct download *download = request->download;

	(void)position;
	if (download->piece_sent == download->piece_size && download->state == SEARCHING) {
		silence_pause(request->connection);
		make_piece(request);
		silence_resume(request->connection);
	}
	size = MIN(size, download->piece_size - download->piece_sent);
	if (!size)
		return download->state == ENDED ? MHD_CONTENT_READER_END_OF_STREAM
						: MHD_CONTENT_READER_END_WITH_ERROR;
	memcpy(buffer, download->piece + download->piece_sent, size);
	download->piece_sent += size;
	return size;
}

/*
 * A search learns of its gaps as it goes, which is too late for a header. They do not depend on
 * what is sought, and counting everything in the same time finds them from the index.
 */
static int find_gaps(struct web_request *request, struct archive *archive,
		     const struct archive_query *query)
{
	struct archive_question question = { .kind = ASK_COUNT, .query = *query };
	struct archive_query *all = &question.query;
	int64_t last = query->to - 1;
	struct expression *expression;
	json_t *answer;
	int status;

	all->bpf = NULL;
	status = archive_query_parse(all, &expression, &request->error);
	if (status)
		return status;
	expression_narrow_times(expression, &all->from, &last);
	expression_free(expression);
	if (all->from > last) {
		request->download->gaps = json_array();
		return 0;
	}
	all->to = last + 1;
	all->expression = all->list = NULL;
	status = archive_ask(archive, &question, &answer, &request->error);
	/* The search may still deliver packets, and says itself if it fails. */
	if (status)
		return status == -ECANCELED ? status : 0;
	request->download->gaps =
		json_incref(json_object_get(json_object_get(answer, "report"), "gaps"));
	json_decref(answer);
	return 0;
}

static void add_gap_headers(struct MHD_Response *response, const json_t *gaps)
{
	char text[GAP_HEADERS_SIZE];
	size_t used = 0, i;
	json_t *gap;

	snprintf(text, sizeof(text), "%zu", json_array_size(gaps));
	MHD_add_response_header(response, "Hyperion-Gaps", text);
	json_array_foreach(gaps, i, gap) {
		size_t length =
			json_dumpb(gap, text, sizeof(text), JSON_COMPACT | JSON_ENSURE_ASCII);

		used += length + sizeof("Hyperion-Gap: \r\n");
		if (used > sizeof(text))
			break;
		text[length] = '\0';
		MHD_add_response_header(response, "Hyperion-Gap", text);
	}
}

static int start_search(struct web_request *request, const char *expression)
{
	struct download *download = request->download;
	struct archive_query query;
	struct archive *archive;
	int status = request_choice(request, "partial", NAMES("false", "true"),
				    &download->accepts_partial);

	if (!status)
		status = request_query(request, expression, &query, &archive);
	if (!status && download->format != PACKET_FORMAT_JSON)
		status = find_gaps(request, archive, &query);
	if (!status)
		status = archive_search(archive, &query, &download->cursor, &request->error);
	if (status)
		return status;
	if (download->format == PACKET_FORMAT_PCAP && download->cursor->mixed_links) {
		if (!download->only_ethernet)
			download->format = PACKET_FORMAT_PCAPNG;
		else if (!(download->frame = malloc(PACKET_MAX_LENGTH)))
			return error_set(&request->error, -ENOMEM, "out of memory");
	}
	download->file = open_memstream(&download->piece, &download->piece_size);
	if (download->file)
		download->writer =
			packet_writer_create(download->file, "the answer", download->format);
	if (!download->writer)
		return error_set(&request->error, -ENOMEM, "out of memory");
	/* Before the status line, so that a search that fails at once can still say why. */
	return make_piece(request);
}

static int send_packets(struct web_request *request, const char *expression,
			struct download settings)
{
	struct download *download = request->download = malloc(sizeof(*download));

	if (!download)
		return error_set(&request->error, -ENOMEM, "out of memory");
	*download = settings;

	int status = start_search(request, expression);

	if (status)
		return status;

	struct MHD_Response *response = MHD_create_response_from_callback(
		MHD_SIZE_UNKNOWN, PIECE_SIZE, read_download, request, NULL);

	if (response)
		MHD_add_response_header(response, "Content-Disposition",
					formats[download->format].disposition);
	if (response && download->gaps)
		add_gap_headers(response, download->gaps);
	return web_reply(request, MHD_HTTP_OK, formats[download->format].type, response);
}

int serve_packets(struct web_request *request)
{
	struct download settings = { .packet_limit = UINT64_MAX, .byte_limit = UINT64_MAX };
	unsigned int format = PACKET_FORMAT_PCAP;
	int status =
		request_choice(request, "format", NAMES("text", "json", "pcap", "pcapng"), &format);

	settings.format = format;
	if (!status)
		status = request_number(request, "limit", INT64_MAX, &settings.packet_limit);
	return status ? status : send_packets(request, request_parameter(request, "q"), settings);
}

/* As in stenographer, 0 means no limit. */
static int read_limit(struct web_request *request, const char *header, uint64_t *limit)
{
	const char *text = request_header(request, header);
	int status = text ? units_parse_number(text, 0, INT64_MAX, limit, &request->error) : 0;

	if (!*limit)
		*limit = UINT64_MAX;
	return request_blame(request, header, status);
}

int serve_stenographer(struct web_request *request)
{
	struct download settings = { .format = PACKET_FORMAT_PCAP, .only_ethernet = true };
	char *query = request->body;

	if (!query || strlen(query) != request->body_length || !query[strspn(query, " \t\r\n")])
		return error_set(&request->error, -EINVAL,
				 "the body must be a query, such as 'port 53'");
	/* Its "ip proto" takes in IPv6. Blanking the first word keeps a fault's place right. */
	for (char *found = query; (found = strstr(found, "ip proto")); found++)
		memset(found, ' ', strlen("ip"));

	int status = read_limit(request, "Steno-Limit-Packets", &settings.packet_limit);

	if (!status)
		status = read_limit(request, "Steno-Limit-Bytes", &settings.byte_limit);
	return status ? status : send_packets(request, query, settings);
}

void download_close(struct download *download)
{
	if (!download)
		return;
	if (download->cursor)
		archive_cursor_close(download->cursor);
	packet_writer_destroy(download->writer);
	if (download->file)
		fclose(download->file);
	free(download->frame);
	json_decref(download->gaps);
	free(download->piece);
	free(download);
}
