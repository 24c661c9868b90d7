"""Measuring contenders side by side, and writing a page of results."""
import os
import platform
import re
import statistics
import subprocess
import sys
import time
from pathlib import Path

import plots

TOP = Path(__file__).resolve().parents[2]


class Samples:
    """A figure from each round. f"{samples:,.0f}" is "median (lowest to highest)"."""

    def __init__(self, values):
        self.values = list(values)
        self.median = statistics.median(self.values)
        self.low, self.high = min(self.values), max(self.values)

    def __truediv__(self, other):
        """Divides round by round, so that a slow minute affects both sides alike."""
        others = other.values if isinstance(other, Samples) else [other] * len(self.values)
        return Samples(a / b for a, b in zip(self.values, others, strict=True))

    def __mul__(self, factor):
        return Samples(value * factor for value in self.values)

    def __float__(self):
        return float(self.median)

    def __format__(self, spec):
        median, low, high = (format(value, spec) if spec else plain(value)
                             for value in (self.median, self.low, self.high))
        return median if low == high else f"{median} ({low} to {high})"


def plain(value):
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else f"{value}"


def markdown_table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(plain(cell).replace("|", "\\|") for cell in line) + " |"
                     for line in lines)


def describe_machine(folder):
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    file_system = subprocess.run(["findmnt", "-no", "FSTYPE", "-T", folder], text=True,
                                 capture_output=True).stdout.split()
    kernel = re.match(r"\d+\.\d+", platform.release())[0]
    return (f"{len(os.sched_getaffinity(0))} cores of {model[1] if model else platform.machine()}, "
            f"{memory:.0f} GiB of RAM, {platform.freedesktop_os_release()['PRETTY_NAME']}, "
            f"Linux {kernel}, data on {file_system[-1] if file_system else 'a local disk'}")


class Bench:
    """What a benchmark's run() is given. Nothing is written unless run() returns."""

    def __init__(self, name, description, scratch, quick):
        self.name = name
        self.title, _, self.method = description.partition("\n")
        self.scratch = scratch  # An empty folder, deleted afterwards.
        self.quick = quick
        self._parts, self._targets, self._plots = [], [], {}

    def size(self, full, quick):
        return quick if self.quick else full

    def log(self, message):
        print(f"{self.name}: {message}", file=sys.stderr, flush=True)

    def interleave(self, contenders, rounds=5, warmup=0):
        """Calls each of {name: function} once a round, each round starting with the next one.

        A function returns a number, or a dict of numbers. The result is {name: Samples}, or
        {name: {key: Samples}}. A quick run has one round and no warm-up.
        """
        rounds, warmup = self.size((rounds, warmup), (1, 0))
        names = list(contenders)
        figures = {name: [] for name in names}
        for number in range(-warmup, rounds):
            self.log(f"round {number + 1} of {rounds}" if number >= 0 else "warming up")
            first = number % len(names)
            for name in names[first:] + names[:first]:
                figure = contenders[name]()
                if number >= 0:
                    figures[name].append(figure)
        return {name: {key: Samples(each[key] for each in values) for key in values[0]}
                if isinstance(values[0], dict) else Samples(values)
                for name, values in figures.items()}

    def target(self, what, value, at_least=None, at_most=None, unit="x", spec=".2f"):
        """Adds a row to the table of targets. Samples are judged by their median."""
        met = float(value) >= at_least if at_most is None else float(value) <= at_most
        bound = f"at least {at_least:g}" if at_most is None else f"at most {at_most:g}"
        median, space, spread = format(value, spec).partition(" ")
        self._targets.append([what, median + unit + space + spread, bound + unit,
                              "met" if met else "**missed**"])
        return met

    def heading(self, title):
        self.text(f"## {title}")

    def text(self, markdown):
        self._parts.append(markdown.strip())
        print(markdown.strip() + "\n", flush=True)

    def table(self, header, rows):
        """Cells are strings, numbers or Samples."""
        self.text(markdown_table(header, rows))

    def plot_lines(self, name, title, series, x_label, y_label, log_x=False, log_y=False):
        """series is {label: [(x, y), ...]}; y is a number or Samples."""
        self._add_plot(name, title, plots.lines(title, series, x_label, y_label, log_x, log_y))

    def plot_bars(self, name, title, groups, y_label, log_y=False):
        """groups is {group: {label: y}}, or just {label: y}; y is a number or Samples."""
        self._add_plot(name, title, plots.bars(title, groups, y_label, log_y))

    def _add_plot(self, name, title, svg):
        self._plots[f"{self.name}-{name}.svg"] = svg
        self._parts.append(f"![{title}]({self.name}-{name}.svg)")

    def save(self, folder):
        """Writes the page and its plots, and returns a one-line summary."""
        page = [f"# {self.title.rstrip('.')}"]
        if self.quick:
            page.append("**A quick run: these figures show only that the benchmark works.**")
        if self._targets:
            page.append(markdown_table(["what", "measured", "target", "verdict"], self._targets))
            print(page[-1] + "\n")
        page += [*self._parts, "## Method", self.method.strip(),
                 f"Written by `./run bench {self.name}` on {time.strftime('%Y-%m-%d')}, on "
                 f"{describe_machine(self.scratch)}. A figure with a range is the median of its "
                 "rounds, with the lowest and the highest."]
        folder.mkdir(parents=True, exist_ok=True)
        for file_name, svg in self._plots.items():
            (folder / file_name).write_text(svg)
        path = folder / f"{self.name}.md"
        path.write_text("\n\n".join(filter(None, page)) + "\n")
        met = sum(row[-1] == "met" for row in self._targets)
        return f"{met} of {len(self._targets)} targets met; see {os.path.relpath(path)}"
