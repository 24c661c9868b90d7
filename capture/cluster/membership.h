/* The roster as an operator sees and edits it. */
#pragma once

#include <jansson.h>

#include "capture/cluster/link.h"

/* {"monitors": [{"name", "group", "state", "index_node", "summaries", ...}]} */
int membership_list(struct nats_link *link, json_t **answer, struct error *error);
/* As cluster_forget(). */
int membership_forget(struct nats_link *link, const char *name, struct error *error);
