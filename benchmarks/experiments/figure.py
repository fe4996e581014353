"""The convergence plot of an experiment."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from benchmarks.experiments.experiment import AUTO, Experiment, Instance
from benchmarks.experiments.measure import Result, units
from benchmarks.experiments.table import Measured

_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")


def _panel(axes: Axes, experiment: Experiment, instance: Instance, results: list[Result]) -> None:
    curves = [result.curve for result in results if result.curve is not None]
    least = min(curve.value.min() for curve in curves)
    radius, lengths = float(np.sum((instance.x0 - results[-1].x) ** 2)), []
    for index, (result, curve) in enumerate(zip(results, curves, strict=True)):
        entry, steps = result.entry, np.arange(1, curve.value.size + 1)
        colour = "black" if entry is AUTO else _COLOURS[index]
        cost = {"steps": steps, "trials": curve.trials, "wall-clock units": units(entry, steps, curve.trials)}
        error = curve.residual if experiment.error == "residual" else curve.value - least
        error = np.where(error > (0 if experiment.error == "residual" else 4e-15 * abs(least)), error, np.nan)
        axes.semilogy(cost[experiment.cost], error, color=colour, linewidth=1.2, label=entry.label)
        if entry.bound:
            bound = entry.bound(steps.size, radius)
            axes.semilogy(steps, bound, "--", color=colour, linewidth=1, label=f"bound of {entry.label}")
        lengths.append(cost[experiment.cost][-1])
    axes.set_xlim(
        0, min(1.02 * max(lengths), 3 * float(np.median(lengths)))
    )  # a very slow method runs off the edge
    axes.set(title=instance.label, xlabel=experiment.cost)
    axes.grid(alpha=0.3)


def draw(experiment: Experiment, measured: Measured, path: Path) -> None:
    """Saves a PNG with a panel for each plotted instance. A palette keeps it small."""
    shown = [(instance, results) for instance, results in measured if instance.plotted]
    figure = Figure(figsize=(2.6 + 3.6 * max(len(shown), 1.3), 3.2), dpi=100, layout="constrained")
    panels = figure.subplots(1, len(shown), squeeze=False)[0]
    for axes, (instance, results) in zip(panels, shown, strict=True):
        _panel(axes, experiment, instance, results)
    panels[0].set_ylabel(experiment.error)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    picture.quantize(128, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)
