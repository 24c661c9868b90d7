/* Every Check program defines unit_suite(); main() comes from unit.c. */
#pragma once

#include <check.h>

Suite *unit_suite(void);
