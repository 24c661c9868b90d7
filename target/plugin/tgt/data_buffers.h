/*
 * Memory for the data of commands. It is reused, so it is mapped and often in the processor's
 * cache, and it lies in huge pages, so direct I/O pins it cheaply and gives a device one segment.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>

#define DATA_BUFFER_MOST_PAGES 257

struct loan;

/* Aligned to a page. From the heap if it is large or the pool is used up; NULL without memory. */
void *data_buffer_take(size_t size);
/* Takes any address in a pooled buffer's first page, or anything that free() takes. */
void data_buffer_give(void *buffer);
/* A pooled buffer has a page to spare after the last that was asked for. */
bool data_buffer_is_pooled(const void *buffer);
/* Gives a pooled buffer a loan for its first `length` bytes, until it is given back. May be NULL.
 */
struct loan *data_buffer_borrow(void *buffer, size_t length);
/* For any buffer. NULL if it has none. */
const struct loan *data_buffer_loan(const void *buffer);
