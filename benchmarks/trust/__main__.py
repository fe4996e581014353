"""Runs the trial of trust: `python -m benchmarks.trust [--count N] [--seed S] [--out FOLDER]`."""

import argparse
import itertools
import sys
from pathlib import Path

from benchmarks.pages import publish
from benchmarks.trust import report, trial
from benchmarks.trust.problems import (
    CALLS,
    DTYPES,
    FIRST_BATCH,
    FIRST_DERIVATIVE,
    FIRST_LARGE,
    FIRST_SPLIT,
    FIRST_VARIANT,
    FORMS,
    KINDS,
    SHAPES,
    SOLVERS,
    SPLIT_KINDS,
    configuration,
    generate,
)

FILTERS = {
    "kind": KINDS + SPLIT_KINDS,
    "form": (*FORMS, "split"),
    "dtype": DTYPES,
    "shape": tuple(SHAPES),
    "solver": SOLVERS,
    "call": CALLS,
}
OPTIONS = ("method", "scaling", "rtol", "xtol")
SHARES = {FIRST_SPLIT: 10, FIRST_LARGE: 20, FIRST_BATCH: 4, FIRST_VARIANT: 4, FIRST_DERIVATIVE: 10}
"""From each index on, one problem is run for this many small ones, unless no small one is chosen."""
CYCLE = 640  # indices, within which every configuration has had its turn
PROGRESS_EVERY = 5_000


def parse(arguments: list[str] | None) -> argparse.Namespace:
    """The checked arguments."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.trust", description=__doc__)
    parser.add_argument("--count", type=int, default=100_000, help="the first N that pass the filters")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, help="a folder for trust.md; docs/figures updates the manual")
    for name, choices in FILTERS.items():
        parser.add_argument(f"--{name}", nargs="+", choices=choices, default=choices, help="default: all")
    parser.add_argument("--index", nargs="+", type=int, help="run just these problems, and describe each")
    parser.add_argument("--method", help="passed to solve")
    parser.add_argument("--scaling", action=argparse.BooleanOptionalAction, help="passed to solve")
    parser.add_argument("--rtol", type=float, help="passed to solve")
    parser.add_argument("--xtol", type=float, help="passed to solve")
    parser.add_argument(
        "--allow", nargs=2, type=float, default=report.ALLOWED, metavar=("FAILED", "OFF"), help="percentages"
    )
    parser.add_argument("--processes", type=int, default=2)
    given = parser.parse_args(arguments)
    if min(given.count, given.processes) < 1:
        parser.error("--count and --processes must be at least 1")
    if min([given.seed, *(given.index or [])]) < 0:
        parser.error("--seed and --index must not be negative")
    return given


def select(given: argparse.Namespace) -> list[int]:
    """The indices of the problems to run."""
    if given.index:
        return sorted(set(given.index))

    def matching(first: int, count: int) -> list[int]:
        def passes(index: int) -> bool:
            return all(getattr(configuration(index), name) in getattr(given, name) for name in FILTERS)

        possible = any(map(passes, range(first, first + CYCLE)))
        return list(itertools.islice(filter(passes, itertools.count(first)), count if possible else 0))

    whole = matching(0, given.count)
    more = (
        matching(first, given.count // share if whole else given.count) for first, share in SHARES.items()
    )
    return whole + list(itertools.chain(*more))


def main(arguments: list[str] | None = None) -> int:
    """Prints the report, and saves it if there is a folder for it. Returns 0 if the trial passed."""
    given = parse(arguments)
    if given.out:
        given.out.mkdir(parents=True, exist_ok=True)
    options = {name: getattr(given, name) for name in OPTIONS if getattr(given, name) is not None}
    indices, verdicts = select(given), []
    if not indices:
        sys.exit("No problem passes these filters.")
    for verdict in trial.run(given.seed, indices, options, given.processes):
        verdicts.append(verdict)
        if given.index:
            print(report.detail(verdict, generate(given.seed, verdict.number)), end="\n\n")
        if len(verdicts) % PROGRESS_EVERY == 0:
            print(f"{len(verdicts):,} of {len(indices):,}", file=sys.stderr)
    text = report.summary(verdicts, given.seed, given.allow)
    print(text, end="")
    if given.out:
        publish(given.out, "trust", text)
    return 0 if report.passed(verdicts, given.allow) else 1


if __name__ == "__main__":
    sys.exit(main())
