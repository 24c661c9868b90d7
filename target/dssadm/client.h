/* Puts a request to a cache: to the tgtd that serves it, or else by opening it here. */
#pragma once

#include <jansson.h>
#include <stdio.h>

struct cache;

/* `disk` may be NULL. */
json_t *request_new(const char *command, const char *disk);
void request_add_path(json_t *request, const char *key, const char *path);

/*
 * These take over the request and return its result, or print why it failed and return NULL.
 * `activity` labels the progress line.
 */
json_t *client_call(const char *cache, json_t *request, const char *activity);
/* Only a served cache will do. `stream`, if given, receives the connection for what follows. */
json_t *client_call_server(const char *cache, json_t *request, int *stream);
/* As client_call(), for a cache that this process has open. */
json_t *client_call_opened(struct cache *cache, json_t *request);
