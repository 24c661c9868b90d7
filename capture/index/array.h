/* A growing array of bytes or of equal elements. All zeros is an empty one. */
#pragma once

#include <stdlib.h>
#include <string.h>

struct array {
	void *data;
	size_t size; /* in bytes, as is capacity */
	size_t capacity;
};

#define ARRAY_COUNT(array, type) ((array)->size / sizeof(type))

/* Makes room for `more` bytes and returns where they will go, or NULL if out of memory. */
static inline void *array_reserve(struct array *array, size_t more)
{
	if (!array->data || more > array->capacity - array->size) {
		size_t capacity = array->size + array->size / 2 + more + 1;
		/* A size that fread() returned counts bytes already held, so it is bounded. */
		/* NOLINTNEXTLINE(clang-analyzer-optin.taint.TaintedAlloc) */
		void *data = realloc(array->data, capacity);

		if (!data)
			return NULL;
		array->data = data;
		array->capacity = capacity;
	}
	return (char *)array->data + array->size;
}

/* The same, counting the bytes as part of the array. They are not cleared. */
static inline void *array_extend(struct array *array, size_t more)
{
	void *room = array_reserve(array, more);

	if (room)
		array->size += more;
	return room;
}

static inline void *array_append(struct array *array, const void *bytes, size_t length)
{
	void *room = array_extend(array, length);

	if (room && length)
		memcpy(room, bytes, length);
	return room;
}

static inline void array_free(struct array *array)
{
	free(array->data);
	*array = (struct array){ 0 };
}
