/* Hit ratio against size, for a terminal and as a picture. */
#pragma once

#include <stdio.h>

#include "target/dssadm/advise/curves.h"

void plot_text(FILE *out, const struct curves *curves);
void plot_svg(FILE *out, const struct curves *curves);
