/* The busiest hosts, ports and flows, from packets or from the rankings in the index. */
#include "capture/index/ranking.h"
#include "capture/query/histogram.h"
#include "capture/query/index_scan.h"
#include "common/macros.h"

#define DEFAULT_LIMIT 10U
#define MAX_LIMIT 10000U
/* So many packets are read in about a second, unless the caller chose a method. */
#define FEW_PACKETS 5000000U
/* Rows of each kind in memory. Beyond this the lesser ones go, and figures are no longer exact. */
#define MAX_ROWS (1U << 19)

static int stay_bounded(struct ranking *ranking)
{
	for (int kind = 0; kind < RANK_KINDS; kind++)
		if (ranking->rows[kind].count > MAX_ROWS - 1024 &&
		    ranking_prune(ranking, kind, MAX_ROWS / 8))
			return -ENOMEM;
	return 0;
}

static int add_packet(void *ranking, const struct stream_view *stream, const struct packet *packet,
		      const struct packet_fields *fields)
{
	const struct packet_layer *layer = packet_main_layer(fields);

	(void)stream;
	if (layer && ranking_add_layer(ranking, layer, packet->wire_length))
		return -ENOMEM;
	return stay_bounded(ranking);
}

static int add_rankings(void *ranking, const void *bytes, size_t length)
{
	int result = ranking_merge(ranking, bytes, length);

	if (!result)
		result = stay_bounded(ranking);
	return result ? result : 1;
}

static json_t *describe_flow(const struct ranking_key *key)
{
	const char *protocol = key->is_arp ? "arp" : ip_protocol_name(key->protocol);
	char source[ADDRESS_TEXT_SIZE];
	char destination[ADDRESS_TEXT_SIZE];

	return json_pack("{so ss so ss so}", "protocol",
			 protocol ? json_string(protocol) : json_sprintf("%u", key->protocol),
			 "source", address_format(&key->source, source), "source_port",
			 key->has_ports ? json_integer(key->source_port) : json_null(),
			 "destination", address_format(&key->destination, destination),
			 "destination_port",
			 key->has_ports ? json_integer(key->destination_port) : json_null());
}

static json_t *describe_row(const struct ranking_row *row)
{
	char host[ADDRESS_TEXT_SIZE];
	json_t *json;

	if (row->key.kind == RANK_HOSTS)
		json = json_pack("{ss}", "host", address_format(&row->key.source, host));
	else if (row->key.kind == RANK_PORTS)
		json = json_pack("{si}", "port", row->key.source_port);
	else
		json = describe_flow(&row->key);
	json_object_set_new(json, "packets", json_integer((json_int_t)row->amount[BY_PACKETS]));
	json_object_set_new(json, "bytes", json_integer((json_int_t)row->amount[BY_BYTES]));
	return json;
}

/* Leaves the ranking fit only to be freed. */
static json_t *describe(struct ranking *ranking, enum measure measure, unsigned int limit)
{
	json_t *lists[RANK_KINDS];
	uint64_t bound = 0;
	bool exact = true;

	for (int kind = 0; kind < RANK_KINDS; kind++) {
		const struct ranking_row *rows = ranking_sort(ranking, kind, measure);

		bound = MAX(bound, ranking->header.largest_omitted[kind][measure]);
		exact &= !ranking->header.largest_omitted[kind][BY_PACKETS];
		lists[kind] = json_array();
		for (size_t i = 0; i < MIN(ranking->rows[kind].count, limit); i++)
			json_array_append_new(lists[kind], describe_row(&rows[i]));
	}
	return json_pack("{ss sb sI so so so}", "by", measure == BY_BYTES ? "bytes" : "packets",
			 "exact", exact, "error_bound", (json_int_t)bound, "hosts",
			 lists[RANK_HOSTS], "ports", lists[RANK_PORTS], "flows", lists[RANK_FLOWS]);
}

/* Returns 1 if the stored rankings are to be used. */
static int choose_method(struct local_archive *local, const struct archive_question *question,
			 const struct query_context *query, struct error *error)
{
	struct archive_question count = { .kind = ASK_COUNT, .query = question->query };
	json_t *answer;
	int result;

	if (question->method != TOP_AUTOMATIC)
		return question->method == TOP_SUMMARIES;
	/* Rankings are of whole segments, so they are no use with most expressions. */
	if (!query->paths_decide || query->paths_help || query->no_index)
		return 0;
	result = answer_count(local, &count, &answer, error);
	if (result)
		return result;
	result = json_integer_value(json_object_get(answer, "packets")) > FEW_PACKETS;
	json_decref(answer);
	return result;
}

int answer_top(struct local_archive *local, const struct archive_question *question,
	       json_t **answer, struct error *error)
{
	struct ranking ranking = { 0 };
	struct packet_visitor visitor = { add_packet, true, { .context = &ranking } };
	unsigned int limit = question->limit ? MIN(question->limit, MAX_LIMIT) : DEFAULT_LIMIT;
	struct query_context query;
	int result = query_open(&query, &local->readers, &question->query, error);

	if (!result)
		result = choose_method(local, question, &query, error);
	if (result > 0) {
		visitor.pushdown.rankings = add_rankings;
		result = 0;
	}
	for (unsigned int i = 0; i < query.stream_count && !result; i++)
		result = index_scan_visit(&query, query.streams[i], &visitor, error);
	if (!result)
		result = query_deliver(
			&query,
			describe(&ranking, question->by_packets ? BY_PACKETS : BY_BYTES, limit),
			answer, error);
	ranking_free(&ranking);
	query_close(&query);
	return result;
}
