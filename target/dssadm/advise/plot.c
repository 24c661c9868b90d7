#include "target/dssadm/advise/plot.h"

#include <math.h>
#include <string.h>

#include "common/units.h"

#define COLUMNS 60
/* The picture's frame. */
#define LEFT 60
#define RIGHT 620
#define TOP 40
#define BOTTOM 340

static struct units_text size_text(const struct curves *curves, size_t index)
{
	return units_size(curves->blocks[index] * ADVISE_BLOCK_SIZE);
}

void plot_text(FILE *out, const struct curves *curves)
{
	/* Where marks coincide, the last one drawn shows. */
	static const enum curve order[CURVES] = { CURVE_OPTIMUM, CURVE_UNHINTED, CURVE_PAPER,
						  CURVE_LRU, CURVE_ADAPTIVE };

	fprintf(out, "%10s %-*s%-*s100%%\n", "", COLUMNS / 2 - 1, "0%", COLUMNS / 2 - 2, "50%");
	for (size_t i = 0; i < curves->count; i++) {
		char row[COLUMNS + 2] = "";

		memset(row, ' ', COLUMNS + 1);
		memset(row, '-', (size_t)(curves->ratios[i][CURVE_ADAPTIVE] * COLUMNS + 0.5));
		for (size_t j = 0; j < CURVES; j++)
			if (curves_has(curves, order[j]))
				row[(size_t)(curves->ratios[i][order[j]] * COLUMNS + 0.5)] =
					curve_name(order[j])[0];
		fprintf(out, "%9s |%s|\n", size_text(curves, i).text, row);
	}
	fprintf(out, "%10s Each mark is the first letter of a column above.\n", "");
}

static double x_of(const struct curves *curves, size_t index)
{
	double first = (double)curves->blocks[0], last = (double)curves->blocks[curves->count - 1];
	double part = curves->count > 1
			      ? log((double)curves->blocks[index] / first) / log(last / first)
			      : 0.5;

	return LEFT + part * (RIGHT - LEFT);
}

static double y_of(double ratio)
{
	return BOTTOM - ratio * (BOTTOM - TOP);
}

static void draw_text(FILE *out, double x, double y, const char *anchor, const char *colour,
		      const char *text)
{
	fprintf(out, "<text x=\"%.1f\" y=\"%.1f\" text-anchor=\"%s\" fill=\"%s\">%s</text>\n", x, y,
		anchor, colour, text);
}

static void draw_axes(FILE *out, const struct curves *curves)
{
	double last_label = -INFINITY;

	draw_text(out, (LEFT + RIGHT) / 2.0, TOP - 18, "middle", "black",
		  "Read hit ratio against cache size");
	for (int percent = 0; percent <= 100; percent += 20) {
		char label[16];

		snprintf(label, sizeof(label), "%d%%", percent);
		fprintf(out, "<path d=\"M%d %.1fH%d\" stroke=\"#ddd\"/>\n", LEFT,
			y_of(percent / 100.0), RIGHT);
		draw_text(out, LEFT - 8, y_of(percent / 100.0) + 4, "end", "black", label);
	}
	for (size_t i = 0; i < curves->count; i++) {
		if (x_of(curves, i) < last_label + 56)
			continue;
		last_label = x_of(curves, i);
		draw_text(out, last_label, BOTTOM + 20, "middle", "black",
			  size_text(curves, i).text);
	}
}

static void draw_curve(FILE *out, const struct curves *curves, enum curve curve, int place)
{
	static const char *const colours[CURVES] = { "#009e73", "#e69f00", "#cc79a7", "#0072b2",
						     "#555555" };

	fprintf(out, "<polyline fill=\"none\" stroke=\"%s\" stroke-width=\"2\"%s points=\"",
		colours[curve], curve == CURVE_OPTIMUM ? " stroke-dasharray=\"4\"" : "");
	for (size_t i = 0; i < curves->count; i++)
		fprintf(out, "%.1f,%.1f ", x_of(curves, i), y_of(curves->ratios[i][curve]));
	fputs("\"/>\n", out);
	for (size_t i = 0; i < curves->count; i++)
		fprintf(out, "<circle cx=\"%.1f\" cy=\"%.1f\" r=\"3\" fill=\"%s\"/>\n",
			x_of(curves, i), y_of(curves->ratios[i][curve]), colours[curve]);
	draw_text(out, RIGHT + 20, TOP + 20 * place, "start", colours[curve], curve_name(curve));
}

void plot_svg(FILE *out, const struct curves *curves)
{
	int place = 1;

	fprintf(out,
		"<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"%d\" height=\"%d\" "
		"font-family=\"sans-serif\" font-size=\"12\">\n"
		"<rect width=\"100%%\" height=\"100%%\" fill=\"white\"/>\n",
		RIGHT + 100, BOTTOM + 40);
	draw_axes(out, curves);
	for (int curve = CURVES - 1; curve >= 0; curve--)
		if (curves_has(curves, curve))
			draw_curve(out, curves, curve, place++);
	fputs("</svg>\n", out);
}
