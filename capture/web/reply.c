/* Answers, with the headers that keep a browser from storing, guessing at or framing them. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "capture/web/server.h"
#include "common/macros.h"

/* Trusted Types make the browser refuse any string that a script would have it parse as HTML. */
static const char *const safety_headers[][2] = {
	{ "Content-Security-Policy",
	  "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
	  "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
	  "require-trusted-types-for 'script'" },
	{ "Cache-Control", "no-store" },
	{ "Cross-Origin-Resource-Policy", "same-origin" },
	{ "Referrer-Policy", "no-referrer" },
	{ "X-Content-Type-Options", "nosniff" },
};

int web_reply(struct web_request *request, unsigned int status, const char *type,
	      struct MHD_Response *response)
{
	if (!response)
		return error_set(&request->error, -ENOMEM, "out of memory");
	MHD_add_response_header(response, MHD_HTTP_HEADER_CONTENT_TYPE, type);
	for (size_t i = 0; i < ARRAY_LENGTH(safety_headers); i++)
		MHD_add_response_header(response, safety_headers[i][0], safety_headers[i][1]);
	if (status == MHD_HTTP_UNAUTHORIZED)
		MHD_add_response_header(response, MHD_HTTP_HEADER_WWW_AUTHENTICATE, "Bearer");
	if (status == MHD_HTTP_TOO_MANY_REQUESTS)
		MHD_add_response_header(response, MHD_HTTP_HEADER_RETRY_AFTER, "1");
	request->status = status;

	enum MHD_Result queued = MHD_queue_response(request->connection, status, response);

	MHD_destroy_response(response);
	return queued == MHD_YES ? 0
				 : error_set(&request->error, -EPIPE, "the connection has closed");
}

int web_reply_json(struct web_request *request, unsigned int status, json_t *json)
{
	char *text = json ? json_dumps(json, JSON_COMPACT) : NULL;
	struct MHD_Response *response = NULL;

	json_decref(json);
	if (text) {
		size_t length = strlen(text);

		text[length] = '\n';
		response = MHD_create_response_from_buffer(length + 1, text, MHD_RESPMEM_MUST_COPY);
	}
	free(text);
	return web_reply(request, status, "application/json", response);
}

static unsigned int status_for(int cause)
{
	switch (-cause) {
	case EINVAL:
	case ERANGE:
	case E2BIG:
	case ENAMETOOLONG:
		return MHD_HTTP_BAD_REQUEST;
	case EKEYREJECTED:
		return MHD_HTTP_UNAUTHORIZED;
	case EROFS:
		return MHD_HTTP_FORBIDDEN;
	case ENOENT:
		return MHD_HTTP_NOT_FOUND;
	case ENOTTY:
		return MHD_HTTP_METHOD_NOT_ALLOWED;
	case EBUSY:
	case EEXIST:
	case ENOSPC:
		return MHD_HTTP_CONFLICT;
	case EFBIG:
		return MHD_HTTP_CONTENT_TOO_LARGE;
	case EUSERS:
		return MHD_HTTP_TOO_MANY_REQUESTS;
	default:
		return MHD_HTTP_SERVICE_UNAVAILABLE;
	}
}

int web_reply_error(struct web_request *request, int cause)
{
	const struct expression_error *fault = &request->fault;
	json_t *json = json_pack("{so,ss*}", "error", json_of_text(request->error.message),
				 "parameter", request->faulty_parameter);

	if (*fault->message)
		json_object_set_new(json, "fault",
				    json_pack("{ss,sI,sI}", "message", fault->message, "offset",
					      (json_int_t)fault->offset, "length",
					      (json_int_t)fault->length));
	return web_reply_json(request, status_for(cause), json);
}
