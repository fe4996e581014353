"""Runs the speed benchmarks: `python -m benchmarks.speed [NAME ...] [--data FOLDER]`."""

import argparse
from pathlib import Path

import jax

from benchmarks.pages import publish
from benchmarks.speed import (
    batches,
    constrained,
    control,
    costs,
    families,
    many,
    reading,
    report,
    single,
    split,
    terms,
)
from benchmarks.speed.setting import Setting

RACES = {
    "wide": single.wide,
    "raw": single.raw,
    "tall": single.tall,
    "sparse": single.sparse,
    "path": many.path,
    "groups": many.group_path,
    "insurance": families.insurance,
    "coding": batches.coding,
    "training": batches.training,
    "constrained": constrained.constrained,
    "plain": single.plain,
    "losses": single.with_losses,
    "reading": reading.against_losses,
    "sweep": many.sweep,
    "composite": split.composite,
}
TABLES = {
    "derivative": costs.derivative,
    "growth": costs.growth,
    "first": reading.first_calls,
    "lanes": batches.lanes,
    "qp": control.small_programmes,
    "pixels": split.pixels,
    "terms": terms.structured,
}
CHARTED = ("wide", "tall", "sparse", "plain", "losses")


def main() -> None:
    """Prints each table, and saves it with its chart if there is a folder for them."""
    names = [*RACES, *TABLES]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"some of {', '.join(names)}; default: all")
    parser.add_argument("--data", type=Path, help="a folder of real data; default: generated problems")
    parser.add_argument("--adelie", type=Path, help="a Python that has adelie, as a peer for the paths")
    parser.add_argument("--dtype", choices=["float64", "float32"], default="float64")
    parser.add_argument("--out", type=Path, help="a folder for the results; docs/figures updates the manual")
    given = parser.parse_args()
    if unknown := set(given.names) - set(names):
        parser.error(f"unknown benchmark {', '.join(sorted(unknown))}; choose from {', '.join(names)}")
    if given.data and not (given.data / "leukemia.npz").is_file():
        parser.error(f"{given.data} has no leukemia.npz; docs/benchmarks.md lists the files")
    jax.config.update("jax_enable_x64", given.dtype == "float64")
    jax.config.update("jax_enable_compilation_cache", False)  # a persistent one would hide the first call
    setting = Setting(given.data, given.dtype, given.adelie)
    for name in given.names or names:
        races = list(RACES[name](setting)) if name in RACES else []
        text = report.summary(races) if races else TABLES[name](setting)
        print(f"## {name}, {given.dtype}\n\n{text}", flush=True)
        if given.out:
            given.out.mkdir(parents=True, exist_ok=True)
            publish(given.out, f"speed-{name}-{given.dtype}", text)
            if name in CHARTED and given.dtype == "float64":
                report.chart(races, given.out / f"speed-{name}.png")


if __name__ == "__main__":
    main()
