/* The route that answers with what was said in one flow, up to a limit. */
#include "capture/conversation/conversation.h"

#include <string.h>

#include "capture/web/server.h"
#include "common/macros.h"

#define DEFAULT_BYTES (1U << 20)
#define MAX_BYTES (16U << 20)
#define MAX_PIECES 32768
/* Each monitor that saw a flow lists it, so the one that is asked for may not be the first. */
#define FLOWS_CONSIDERED 1024

struct excerpt {
	json_t *pieces;
	uint64_t room;
};

/* Returns 1 once something has had to be left out. */
static int keep_piece(void *context, const struct piece *piece)
{
	struct excerpt *excerpt = context;
	struct piece kept = *piece;

	if (!excerpt->room || json_array_size(excerpt->pieces) == MAX_PIECES)
		return 1;
	if (piece->bytes) {
		kept.length = MIN(piece->length, excerpt->room);
		excerpt->room -= kept.length;
	}
	if (json_array_append_new(excerpt->pieces, json_of_piece(&kept)))
		return -ENOMEM;
	return kept.length < piece->length;
}

static json_t *first_flow(const json_t *listing, const char *monitor)
{
	json_t *flow;
	size_t i;

	json_array_foreach(json_object_get(listing, "flows"), i, flow) {
		const char *own = json_string_value(json_object_get(flow, "monitor"));

		if (!monitor || (own && !strcmp(own, monitor)))
			return flow;
	}
	return NULL;
}

static int describe(struct web_request *request, struct archive *archive,
		    const struct archive_query *query, const json_t *listing, uint64_t limit,
		    json_t **answer)
{
	json_t *flow = first_flow(listing, request_parameter(request, "monitor"));
	json_t *listed = json_object_get(listing, "report"), *report = NULL;
	struct excerpt excerpt = { json_array(), limit };
	int status = 0;

	if (flow)
		status = conversation_read(archive, query, flow,
					   &(struct piece_reader){ keep_piece, &excerpt }, &report,
					   &request->error);
	/* The listing's time is wider than the flow's, so its gaps count only if it fell short. */
	if (report && !json_is_true(json_object_get(listed, "complete")))
		report_absorb(report, listed);
	if (status >= 0)
		*answer = json_pack("{sO? sO sO sb sO}", "flow", flow, "total",
				    json_object_get(listing, "total"), "pieces", excerpt.pieces,
				    "limited", status, "report", report ? report : listed);
	json_decref(excerpt.pieces);
	json_decref(report);
	return MIN(status, 0);
}

int serve_conversation(struct web_request *request)
{
	struct archive_question question = { .kind = ASK_FLOWS,
					     .limit = request_parameter(request, "monitor")
							      ? FLOWS_CONSIDERED
							      : 1 };
	json_t *listing = NULL, *answer = NULL;
	uint64_t limit = DEFAULT_BYTES;
	struct archive *archive;
	int status = request_number(request, "limit", MAX_BYTES, &limit);

	if (!status)
		status = request_query(request, request_parameter(request, "q"), &question.query,
				       &archive);
	if (!status)
		status = archive_ask(archive, &question, &listing, &request->error);
	if (!status)
		status = describe(request, archive, &question.query, listing, limit, &answer);
	json_decref(listing);
	request_release_slot(request);
	return status ? status : web_reply_json(request, MHD_HTTP_OK, answer);
}
