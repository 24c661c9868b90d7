/* Carries out one request without blocking, in the same way in tgtd and in dssadm. */
#pragma once

#include "target/admin/context.h"
#include "target/admin/request.h"

struct operation;

/* Takes over the request, which must not be a trace. NULL when out of memory. */
struct operation *operation_create(struct admin_context *admin, struct admin_request *request);
/* Call it after each cache_poll(). Gives NULL, or at the end the answer, and then it is freed. */
json_t *operation_step(struct operation *operation);
/* In blocks. */
void operation_progress(const struct operation *operation, uint64_t *done, uint64_t *total);
