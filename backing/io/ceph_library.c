#include "backing/io/ceph_library.h"

#include <dlfcn.h>
#include <errno.h>
#include <stddef.h>
#include <string.h>

#include "common/macros.h"

static const struct {
	const char *name;
	size_t offset;
} functions[] = {
#define CEPH_ENTRY(name) { #name, offsetof(struct ceph_library, name) },
	CEPH_FUNCTIONS(CEPH_ENTRY)
};

int ceph_library_load(struct ceph_library *library, struct error *error)
{
	void *handle = dlopen("librbd.so.1", RTLD_NOW | RTLD_LOCAL);

	if (!handle)
		return error_set(error, -ELIBACC, "%s; install librbd1", dlerror());
	for (size_t i = 0; i < ARRAY_LENGTH(functions); i++) {
		void *function = dlsym(handle, functions[i].name);

		if (!function)
			return error_set(error, -ELIBBAD,
					 "librbd lacks %s; install that of Ceph 16 or later",
					 functions[i].name);
		memcpy((char *)library + functions[i].offset, &function, sizeof(function));
	}
	return 0;
}
