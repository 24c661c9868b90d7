/* dssadm's commands. Each takes its own argv and returns a cli_status. */
#pragma once

#include <stdbool.h>

int format_main(int argc, char **argv);
int serve_main(int argc, char **argv);
int stats_main(int argc, char **argv);
int top_main(int argc, char **argv);
int set_main(int argc, char **argv);
int flush_main(int argc, char **argv);
int check_main(int argc, char **argv);
int detach_main(int argc, char **argv);
int attach_main(int argc, char **argv);
int grow_main(int argc, char **argv);
int replace_main(int argc, char **argv);
int mirror_main(int argc, char **argv);
int trace_main(int argc, char **argv);

/* Whether the SSD is missing or unreadable, and no tgtd has it open. */
bool cache_is_lost(const char *path);
