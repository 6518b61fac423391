"""Prints the tables of docs/performance.md, docs/method-study.md and docs/calibration.md, as Markdown."""

import argparse

from benchmarks import (
    accuracy,
    allowances,
    batches,
    calibration,
    evidence,
    formulas,
    methods,
    pooling,
    questionnaires,
    scaling,
    series_speed,
    simulator_choice,
    speed_at_size,
    summaries,
    throughput,
)

PAGES = (accuracy, series_speed, batches, pooling, evidence, speed_at_size, throughput, simulator_choice, scaling)
PAGES += (questionnaires, methods, summaries, formulas)
SUITES = {name: suite for module in PAGES for name, suite in module.SUITES.items()}
EVERYTHING = [*SUITES, *calibration.SUITES, *allowances.SUITES]
SUITES |= allowances.SUITES | calibration.SUITES | calibration.PARTS

parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
parser.add_argument("suites", nargs="*", metavar="suite", help=f"any of {', '.join(SUITES)}; by default all")
names = parser.parse_args().suites or EVERYTHING
if unknown := set(names) - set(SUITES):
    parser.error(f"unknown suite {', '.join(unknown)}; choose from {', '.join(SUITES)}")

shown = None
for name in names:
    header, rows = SUITES[name]
    if header != shown:
        print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
        shown = header
    for row in rows():
        print(f"| {' | '.join(row)} |", flush=True)
