/* Which files and block devices lie on one physical disk, as far as the kernel tells. */
#pragma once

#include <stdint.h>

/*
 * A number that is the same for all of them, or 0 if the descriptor is bad. An array counts as one
 * disk, and so does a file system without a block device, such as NFS.
 */
uint64_t physical_disk_of(int descriptor);
