/*
 * What the host remembers of mirrors, in its state folder. It speaks for a member that is gone: it
 * knows where the other one is, and whether that one has missed writes. All of it blocks.
 */
#pragma once

#include "backing/mirror/label.h"

/* The mirror that a path last named. A path is empty where there is no member. */
struct witness_paths {
	char uuid[33];
	char paths[MIRROR_MEMBERS][LABEL_PATH_SIZE];
};

int witness_note_path(const char *path, const struct label *label);
bool witness_find_paths(const char *path, struct witness_paths *found);
void witness_forget_path(const char *path);

int witness_note_stale(uint64_t member_id);
bool witness_is_stale(uint64_t member_id);
int witness_forget_stale(uint64_t member_id);
