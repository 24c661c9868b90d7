/* Raw IP packets, each after a byte with its length, through the tracker and its finder of names.
 */
#include "capture/flows/tracker.h"
#include "common/macros.h"
#include "tests/fuzz/name_properties.h"

static int count_packets(void *left, struct tracked_flow *flow)
{
	*(uint64_t *)left -= flow->packets[0] + flow->packets[1];
	for (uint32_t at = 0; at < flow->names_size; at += strlen(flow->names + at) + 1)
		check_name(NULL, flow->names + at, strlen(flow->names + at));
	return 0;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	uint64_t left = 0;
	struct flow_tracker *tracker =
		flow_tracker_create(&(struct flow_observer){ count_packets, NULL, &left }, 4);

	for (size_t at = 0; at + 1 < size; at += 1 + data[at]) {
		uint32_t length = MIN(data[at], size - at - 1);
		uint8_t *copy = memcpy(malloc(length + !length), data + at + 1, length);
		const struct packet packet = { copy, (int64_t)at, length, length, LINK_RAW };
		struct packet_fields fields;

		packet_decode(&packet, &fields);
		left += packet_flow_layer(&fields) != NULL;
		if (flow_tracker_add(tracker, &packet, &fields, "", true))
			abort();
		free(copy);
	}
	/* Each packet counts in exactly one flow. */
	if (flow_tracker_finish(tracker) || left)
		abort();
	flow_tracker_destroy(tracker);
	return 0;
}
