/* Answers dssadm on a cache's control socket, without ever blocking on a client. */
#pragma once

#include "target/plugin/lun/shared_cache.h"

extern const struct cache_service admin_service;
