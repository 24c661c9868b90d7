"""Tallies results across pytest passes, for the closing line of ./run test."""
import os


def pytest_runtest_logreport(report):
    if report.when == "call" or not report.passed:
        tally(report)


def pytest_collectreport(report):
    if report.failed:
        tally(report)


def tally(report):
    if "DSS_TALLY" in os.environ and "PYTEST_XDIST_WORKER" not in os.environ:
        with open(os.environ["DSS_TALLY"], "a") as file:
            print(report.outcome, report.nodeid, file=file)
