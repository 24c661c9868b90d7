/* The commands of hyperion, a file each. Each returns an exit status. */
#pragma once

int format_main(int argc, char **argv);
int import_main(int argc, char **argv);
int query_main(int argc, char **argv);
int hold_main(int argc, char **argv);
int flows_main(int argc, char **argv);
int follow_main(int argc, char **argv);
int top_main(int argc, char **argv);
int timeline_main(int argc, char **argv);
int status_main(int argc, char **argv);
int stream_main(int argc, char **argv);
int check_main(int argc, char **argv);
int monitors_main(int argc, char **argv);
