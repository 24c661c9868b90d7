/*
 * States one of the invariants that backing/engine.h numbers. The build with sanitizers, which the
 * unit tests use, checks it as it runs. A release build never evaluates it, and never aborts.
 */
#pragma once

#include <assert.h>

#ifdef __SANITIZE_ADDRESS__
#define INVARIANT(number, condition) assert("invariant " #number && (condition))
#else
#define INVARIANT(number, condition) ((void)(0 && (condition)))
#endif
