"""Line and bar charts as SVG text. The same figures give the same bytes."""
import io

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#555555"]
MARKERS = "os^Dvx+"


def new_axes(title, y_label, log_y):
    # Only benchmarks that plot need matplotlib, and importing it takes a second.
    from matplotlib.figure import Figure

    axes = Figure(figsize=(7, 3.8), layout="constrained").subplots()
    axes.set(title=title, ylabel=y_label, yscale="log" if log_y else "linear", axisbelow=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="#dddddd")
    return axes


def to_svg(axes):
    from matplotlib import rc_context

    if len(axes.get_legend_handles_labels()[1]) > 1:
        axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    text = io.StringIO()
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": "tgt-dss"}):
        axes.figure.savefig(text, format="svg", metadata={"Date": None, "Creator": None})
    return "".join(line.rstrip() + "\n" for line in text.getvalue().splitlines())


def spread(values):
    if not any(hasattr(y, "low") for y in values):
        return None
    return [[float(y) - getattr(y, "low", y) for y in values],
            [getattr(y, "high", y) - float(y) for y in values]]


def lines(title, series, x_label, y_label, log_x, log_y):
    axes = new_axes(title, y_label, log_y)
    axes.set(xlabel=x_label, xscale="log" if log_x else "linear")
    for index, (label, points) in enumerate(series.items()):
        xs, ys = zip(*points)
        axes.errorbar(xs, [float(y) for y in ys], spread(ys), label=label, markersize=4,
                      color=COLOURS[index % len(COLOURS)],
                      marker=MARKERS[index % len(MARKERS)] if len(xs) < 30 else None)
    if not log_y:
        axes.set_ylim(bottom=0)
    return to_svg(axes)


def bars(title, groups, y_label, log_y):
    if not isinstance(next(iter(groups.values())), dict):
        groups = {label: {y_label: y} for label, y in groups.items()}
    axes = new_axes(title, y_label, log_y)
    labels = list(dict.fromkeys(label for group in groups.values() for label in group))
    width = 0.8 / len(labels)
    for index, label in enumerate(labels):
        shift = (index + 0.5) * width - 0.4
        xs, ys = zip(*((place + shift, group[label])
                       for place, group in enumerate(groups.values()) if label in group))
        axes.bar(xs, [float(y) for y in ys], width, yerr=spread(ys), label=label,
                 color=COLOURS[index % len(COLOURS)])
    crowded = max(len(line) for name in groups for line in name.split("\n")) * len(groups) > 70
    axes.set_xticks(range(len(groups)), list(groups), rotation=30 if crowded else 0,
                    ha="right" if crowded else "center")
    return to_svg(axes)
