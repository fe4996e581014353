"""Runs the trial of layers: `python -m benchmarks.layers [NAME ...] [--count LANES]`."""

import argparse
import sys
from pathlib import Path

import numpy as np

from benchmarks.layers import trial
from benchmarks.layers.kinds import KINDS
from benchmarks.pages import publish
from benchmarks.speed.report import table

_CORRELATIONS = (0.0, 0.8)
_HEADER = [
    "Layer",
    "Correlation",
    "Lanes",
    "At a kink",
    "NaN among those",
    "NaN or wrong elsewhere",
    "Worst error elsewhere",
]


def main() -> None:
    """Prints the table. The exit status is 1 if some gradient away from a kink is NaN or wrong."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.layers", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"some of {', '.join(KINDS)}; default: all")
    parser.add_argument("--count", type=int, default=10_000, help="the lanes of each kind")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="a folder for the table; docs/figures updates the manual")
    given = parser.parse_args()
    if unknown := set(given.names) - set(KINDS):
        parser.error(f"unknown layer {', '.join(sorted(unknown))}; choose from {', '.join(KINDS)}")
    outcomes = {
        (name, correlation): trial.run(KINDS[name], given.count, given.seed, correlation)
        for name in given.names or KINDS
        for correlation in _CORRELATIONS
    }
    rows = [
        [
            name,
            correlation,
            f"{given.count:,}",
            outcome.at_kink.sum(),
            np.isnan(outcome.errors[outcome.at_kink]).sum(),
            outcome.failures,
            f"{outcome.errors[~outcome.at_kink].max():.1e}",
        ]
        for (name, correlation), outcome in outcomes.items()
    ]
    print(text := table(_HEADER, rows))
    if given.out:
        publish(given.out, "layers", text)
    sys.exit(any(outcome.failures for outcome in outcomes.values()))


if __name__ == "__main__":
    main()
