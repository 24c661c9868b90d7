/* A message for the operator that travels beside a -errno: the object, the cause, the next step. */
#pragma once

struct error {
	char message[512];
};

/* Returns `code`. `error` may be NULL, and its own message may be one of the arguments. */
int error_set(struct error *error, int code, const char *format, ...)
	__attribute__((format(printf, 3, 4)));
/* Puts "PREFIX: " before the message. Returns `code`. */
int error_prefix(struct error *error, int code, const char *format, ...)
	__attribute__((format(printf, 3, 4)));

#ifdef __clang_analyzer__
/* The analyser does not follow variadic calls, and would take a failure for a success. */
#define error_set(error, code, ...) (error_set(error, 0, __VA_ARGS__), (code))
#define error_prefix(error, code, ...) (error_prefix(error, 0, __VA_ARGS__), (code))
#endif
