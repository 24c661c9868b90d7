#include "common/error.h"

#include <stdarg.h>
#include <stdio.h>

int(error_set)(struct error *error, int code, const char *format, ...)
{
	struct error fresh;
	va_list arguments;

	if (!error)
		return code;
	va_start(arguments, format);
	vsnprintf(fresh.message, sizeof(fresh.message), format, arguments);
	va_end(arguments);
	*error = fresh;
	return code;
}

int(error_prefix)(struct error *error, int code, const char *format, ...)
{
	struct error prefix;
	va_list arguments;

	if (!error)
		return code;
	va_start(arguments, format);
	vsnprintf(prefix.message, sizeof(prefix.message), format, arguments);
	va_end(arguments);
	return error_set(error, code, "%s: %s", prefix.message, error->message);
}
