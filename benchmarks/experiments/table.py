"""The Markdown tables of an experiment."""

import math
from statistics import geometric_mean

from benchmarks.experiments.experiment import Experiment, Instance
from benchmarks.experiments.measure import Result, units

Measured = list[tuple[Instance, list[Result]]]


def _markdown(rows: list[dict[str, str]]) -> str:
    rule = ["---" if name in ("Problem", "Method") else "--:" for name in rows[0]]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in (rows[0], rule, *(row.values() for row in rows)))


def _count(number: float | None) -> str:
    return "" if number is None else f"{number:,.0f}"


def time_ratio(results: list[Result]) -> float:
    """The time of `auto` over that of the fastest named method that converged."""
    *named, auto = results
    best = min((result.seconds for result in named if result.converged), default=math.nan)
    return auto.seconds / best if auto.converged else math.inf


def _rows(experiment: Experiment, instance: Instance, results: list[Result]) -> list[dict[str, str]]:
    rows: list[dict[str, str]] = []
    for result in results:
        label, note = result.entry.label, "" if result.converged else f" ({result.status.name})"
        row = {"Problem": "" if rows else instance.label, "Method": label + note}
        row |= {"Steps": _count(result.steps), "Trials": _count(result.trials)}
        if instance.published:
            row["Published"] = _count(instance.published.get(label))
        if experiment.cost == "wall-clock units":
            row["Units"] = _count(units(result.entry, result.steps, result.trials))
        row |= {"Warm, ms": f"{1000 * result.seconds:,.1f}", "Compile, s": f"{result.compile_seconds:.1f}"}
        row["Check"] = f"{result.check:,.2f}"
        row["auto / best"] = f"{time_ratio(results):.2f}" if result is results[-1] else ""
        rows.append(row)
    return rows


def _means(measured: Measured) -> list[dict[str, str]]:
    rows: list[dict[str, str]] = []
    for results in zip(*(results for _, results in measured), strict=True):
        label = results[0].entry.label
        published = [instance.published[label] for instance, _ in measured if label in instance.published]
        rows.append(
            {
                "Method": label,
                "Converged": f"{sum(result.converged for result in results)} of {len(results)}",
                "Steps": _count(geometric_mean(result.steps for result in results)),
                "Trials": _count(geometric_mean(result.trials for result in results)),
                "Published": _count(geometric_mean(published) if published else None),
                "Warm, ms": f"{geometric_mean(1000 * result.seconds for result in results):,.1f}",
            }
        )
    return rows


def tables(experiment: Experiment, measured: Measured) -> str:
    """A row for each run, after the geometric means if there are many instances."""
    rows = _markdown([row for instance, results in measured for row in _rows(experiment, instance, results)])
    if len(measured) <= 2:
        return rows
    return f"Geometric means over the {len(measured)} problems:\n\n{_markdown(_means(measured))}\n\n{rows}"
