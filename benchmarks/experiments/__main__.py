"""Runs the papers' experiments. Each prints its table, and saves it and a convergence plot."""

import argparse
import os
import platform
import sys
import time
from pathlib import Path

import jax

from benchmarks.experiments import acgm_paper, figure, free_paper, rpf_paper, sr2_paper, table
from benchmarks.experiments.experiment import Experiment, Settings
from benchmarks.experiments.measure import measure
from benchmarks.pages import publish

EXPERIMENTS = {
    "ball_logistic": Experiment(rpf_paper.ball_logistic, "trials", "residual"),
    "ball_lasso": Experiment(rpf_paper.ball_lasso, "trials", "residual"),
    "simplex_qp": Experiment(rpf_paper.simplex_qp, "trials", "residual"),
    "box_qp": Experiment(rpf_paper.box_qp, "trials", "residual"),
    "a_reg": Experiment(rpf_paper.a_reg, "trials", "residual"),
    "elastic_logistic": Experiment(free_paper.elastic_logistic),
    "inpainting": Experiment(free_paper.inpainting),
    "super_resolution": Experiment(free_paper.super_resolution),
    "deblurring": Experiment(acgm_paper.deblurring, "wall-clock units"),
    "huber_rof": Experiment(acgm_paper.huber_rof, "wall-clock units"),
    "mcp_quadratic": Experiment(sr2_paper.mcp_quadratic),
    "l1_quadratic": Experiment(sr2_paper.l1_quadratic),
    "scad_hinge": Experiment(sr2_paper.scad_hinge),
}
_SLACK = 1.05  # for rounding, and for a weakly convex prox, which expands a little


def run(name: str, settings: Settings, out: Path) -> bool:
    """Runs one experiment. The result says whether NumPy confirms every run that claimed to converge."""
    experiment, start = EXPERIMENTS[name], time.perf_counter()
    measured = [(instance, measure(instance)) for instance in experiment.instances(settings)]
    text = (
        f"{table.tables(experiment, measured)}\n\n"
        f"Size `{'paper' if settings.paper else 'quick'}`, tolerance {measured[0][0].tolerance:g}; "
        f"JAX {jax.__version__}, {jax.default_backend()}, {os.cpu_count()} {platform.machine()} cores.\n"
    )
    publish(out, name, text)
    figure.draw(experiment, measured, out / f"{name}.png")
    print(f"## {name} ({time.perf_counter() - start:.0f} s)\n\n{text}", flush=True)
    return all(result.check <= _SLACK for _, results in measured for result in results if result.converged)


def main() -> None:
    """The command."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.experiments", description=__doc__)
    parser.add_argument("names", nargs="+", choices=[*EXPERIMENTS, "all"], metavar="NAME", help="%(choices)s")
    parser.add_argument("--size", choices=["quick", "paper"], default="quick")
    parser.add_argument("--data", type=Path, help="a folder of .npz data sets; default: generated stand-ins")
    parser.add_argument("--out", type=Path, default=Path("docs/figures"), help="default: %(default)s")
    options = parser.parse_args()
    if options.data is not None and not options.data.is_dir():
        parser.error(f"--data must be a folder; got {options.data}")
    jax.config.update("jax_enable_x64", True)
    options.out.mkdir(parents=True, exist_ok=True)
    settings = Settings(options.size == "paper", options.data)
    names = EXPERIMENTS if "all" in options.names else options.names
    if failed := [name for name in names if not run(name, settings, options.out)]:
        sys.exit(f"NumPy does not confirm a converged run of: {', '.join(failed)}")


if __name__ == "__main__":
    main()
