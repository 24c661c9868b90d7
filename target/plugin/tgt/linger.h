/* Replies that are still unsent when their connection closes go out as if the kernel had them. */
#pragma once

#include "target/plugin/tgt/send_buffer.h"

/*
 * Takes over the buffer's bytes, and keeps the socket open until they are sent or the host has
 * taken nothing for a minute. The caller closes its own descriptor as usual.
 */
void linger_send(int descriptor, struct send_buffer *buffer);
