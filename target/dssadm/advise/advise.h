/* dssadm advise: how large a cache should be, from a trace. */
#pragma once

int advise_main(int argc, char **argv);
