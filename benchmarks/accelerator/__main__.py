"""Checks and times the library on JAX's default device: `python -m benchmarks.accelerator [--quick]`."""

import argparse
import logging
import sys
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from benchmarks.accelerator import failures, runs
from benchmarks.accelerator.problems import problems
from benchmarks.pages import publish
from benchmarks.speed.report import table

_HEADER = [
    "Problem",
    "Size",
    "Check",
    "Error",
    "Steps",
    "First call, s",
    "Warm, ms",
    "Bare FISTA, ms",
    "Ratio",
]


def _checks(quick: bool) -> dict[str, Callable[[], runs.Row | bool]]:
    solves = {name: lambda build=build: runs.solved(build()) for name, build in problems(quick).items()}
    return {
        **solves,
        "Gradients of a batch": lambda: runs.differentiated(128 if quick else 2048),
        "Underflow is not certified": failures.underflow_is_not_certified,
        "A failure is thrown": failures.a_failure_is_thrown,  # last, since it may leave the device in error
    }


def _cells(check: Callable[[], runs.Row | bool]) -> list[Any]:
    """A row of the table, without its name. An error fails this check alone, so that the others still run."""
    try:
        row = check()
    except Exception:
        traceback.print_exc()
        row = False
    if not isinstance(row, runs.Row):
        return ["", "passed" if row else "FAILED", *[""] * 6]
    times = (
        f"{row.first:.1f}",
        f"{1e3 * row.warm:,.2f}",
        f"{1e3 * row.bare:,.2f}",
        f"{row.warm / row.bare:.2f}",
    )
    return [row.size, "passed" if row.passed else "FAILED", f"{row.error:.0e}", row.steps, *times]


def main(arguments: list[str] | None = None) -> int:
    """Prints each row as it ends, and then the table. Returns 0 if every check passed."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accelerator", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, which check little but the code")
    parser.add_argument("--only", default="", help="run the rows whose names contain this text")
    parser.add_argument("--out", type=Path, default=Path("results"), help="docs/figures updates the manual")
    given, start = parser.parse_args(arguments), time.perf_counter()
    checks = {
        name: check for name, check in _checks(given.quick).items() if given.only.lower() in name.lower()
    }
    if not checks:
        parser.error(f"no row has {given.only!r} in its name")
    logging.getLogger("jax._src.callback").disabled = True  # it would print the error that a check provokes
    device, rows = jax.devices()[0], []
    for name, check in checks.items():
        rows.append([name, *_cells(check)])
        print(*rows[-1], sep="  ", file=sys.stderr, flush=True)
    text = (
        f"On the device `{device.device_kind}`, with JAX {jax.__version__}, in float32. "
        f"The run took {time.perf_counter() - start:.0f} s.\n\n{table(_HEADER, rows)}"
    )
    print(text)
    publish(given.out, f"accelerator-{device.platform}", text)
    return int(any("FAILED" in row for row in rows))


if __name__ == "__main__":
    sys.exit(main())
