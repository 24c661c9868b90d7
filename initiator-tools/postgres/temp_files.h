/*
 * Rule 3. The kernel's flusher writes temporary files without the hint of the process that filled
 * them, so the worker either gives their sectors a class beforehand or writes them out itself.
 */
#pragma once

#include "initiator-tools/postgres/files.h"

/* Handles one file of a temporary table. */
void temp_files_add(const char *path, const struct file_facts *facts);
/* Handles every file in the folders for spills, and ends the pass. Returns whether it met any. */
bool temp_files_scan(void);
