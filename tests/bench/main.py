"""Runs the benchmarks. Each is a bench_NAME.py here with a docstring and a run(bench) function.

The docstring's first line is the title of doc/results/NAME.md, and the rest is its method.
harness.Bench has what run() needs for measuring and reporting.
"""
import argparse
import ast
import importlib
import signal
import sys
import tempfile
import traceback
from pathlib import Path

import pytest

HERE = Path(__file__).resolve().parent
sys.path.insert(1, str(HERE.parent))


def discover():
    """Maps each name to its docstring, without importing what may be missing on this machine."""
    return {path.stem.removeprefix("bench_"): ast.get_docstring(ast.parse(path.read_text()))
            for path in sorted(HERE.glob("bench_*.py"))}


def parse_arguments(benchmarks):
    listing = "\n".join(f"  {name:12} {text.splitlines()[0]}" for name, text in benchmarks.items())
    parser = argparse.ArgumentParser(
        prog="./run bench", formatter_class=argparse.RawDescriptionHelpFormatter,
        description="Measures beside the peers, and rewrites doc/results/. Use a quiet machine.",
        epilog=f"benchmarks:\n{listing}")
    parser.add_argument("names", nargs="*", metavar="NAME", help="the default is all of them")
    parser.add_argument("--quick", action="store_true",
                        help="a small run that shows it works; writes to build/bench-quick/")
    parser.add_argument("--output", type=Path, metavar="FOLDER", help="write the results here")
    parser.add_argument("--scratch", type=Path, metavar="FOLDER",
                        help="keep the data here, on the disk to measure (default: build/)")
    arguments = parser.parse_args()
    for name in arguments.names:
        if name not in benchmarks:
            parser.error(f"unknown benchmark '{name}'; choose from {', '.join(benchmarks)}")
    return arguments


def run_one(name, description, arguments):
    """Returns what happened, in words, and whether the benchmark worked."""
    harness = importlib.import_module("harness")
    build = harness.TOP / "build"
    output = build / "bench-quick" if arguments.quick else harness.TOP / "doc" / "results"
    try:
        with tempfile.TemporaryDirectory(prefix="bench-", dir=arguments.scratch or build) as data:
            bench = harness.Bench(name, description, Path(data).resolve(), arguments.quick)
            importlib.import_module(f"bench_{name}").run(bench)
            return bench.save(arguments.output or output), True
    except pytest.skip.Exception as reason:
        return f"skipped: {reason}", True
    except (Exception, pytest.fail.Exception):
        traceback.print_exc()
        return "FAILED; its earlier results are unchanged", False


def main():
    benchmarks = discover()
    arguments = parse_arguments(benchmarks)
    # Unwinding lets each benchmark stop its servers and delete its data.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    outcomes = {name: run_one(name, benchmarks[name], arguments)
                for name in arguments.names or benchmarks}
    for name, (words, _) in outcomes.items():
        print(f"{name}: {words}")
    return 0 if all(worked for _, worked in outcomes.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
