"""Runs these benchmarks: `python -m benchmarks.nonlinear [NAME ...] [--out FOLDER]`."""

import argparse
from pathlib import Path

from benchmarks.nonlinear import hock_schittkowski, races
from benchmarks.pages import publish

_DTYPES = "float32", "float64"
TABLES = {
    "hock-schittkowski": hock_schittkowski.summary,
    "trajectories": lambda: "\n".join(map(races.trajectories, _DTYPES)),
    "smooth": lambda: "\n".join(f"In {dtype}:\n\n{races.smooth(dtype)}" for dtype in _DTYPES),
}


def main() -> None:
    """Prints each table, and saves it if there is a folder for it."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.nonlinear", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"some of {', '.join(TABLES)}; default: all")
    parser.add_argument("--out", type=Path, help="a folder for the tables; docs/figures updates the manual")
    given = parser.parse_args()
    if unknown := set(given.names) - set(TABLES):
        parser.error(f"unknown benchmark {', '.join(sorted(unknown))}; choose from {', '.join(TABLES)}")
    for name in given.names or TABLES:
        print(text := TABLES[name](), flush=True)
        if given.out:
            publish(given.out, name, text)


if __name__ == "__main__":
    main()
