/* dss-hint's subcommands. */
#pragma once

#define URL_HELP                                                                            \
	"  --url URL        the LUN, where it needs CHAP and you are not root, or is not\n" \
	"                   the kernel's own iSCSI disk\n"

int command_setup(int argc, char **argv);
int command_run(int argc, char **argv);
int command_file(int argc, char **argv);
int command_status(int argc, char **argv);
int command_publish(int argc, char **argv);

/* Publishes the table of every device-mapper volume. Prints failures, and returns a cli_status. */
int publish_all(void);
