"""The trial's results, in Markdown."""

import itertools
import statistics

from benchmarks.trust.problems import DTYPES, FORMS, KINDS, SPLIT_KINDS, Problem, configuration
from benchmarks.trust.verdict import Verdict

LEAST_PERCENT_CONVERGED = 99
MOST_WRONG_LISTED = 200
MOST_FAILED_LISTED = 20


def passed(verdicts: list[Verdict]) -> bool:
    """Whether none is wrong, and enough converged."""
    enough = 100 * sum(v.converged for v in verdicts) >= LEAST_PERCENT_CONVERGED * len(verdicts)
    return enough and not any(v.wrong for v in verdicts)


def summary(verdicts: list[Verdict], seed: int) -> str:
    """The table by kind, form and precision, then the problems that deserve a look."""
    verdicts = sorted(verdicts)
    groups: dict[tuple[str, ...], list[Verdict]] = {
        key: []
        for key in (
            *itertools.product(KINDS, FORMS, DTYPES),
            *itertools.product(KINDS, ["loss, large", "plain, large", "plain, batch"], DTYPES),
            *itertools.product(SPLIT_KINDS, ["split"], DTYPES),
        )
    }
    for verdict in verdicts:
        shape, kind, form, dtype = configuration(verdict.number)
        groups[kind, f"{form}, {shape}" if shape in ("large", "batch") else form, dtype].append(verdict)
    converged, wrong = sum(v.converged for v in verdicts), [v for v in verdicts if v.wrong]
    statuses = sorted({v.status for v in verdicts if not v.converged})
    lines = [
        "| Kind | Form | Precision | Problems | Converged | Wrong | Worst excess | Median steps |",
        "|---|---|---|--:|--:|--:|--:|--:|",
        *(_row(key, group) for key, group in groups.items() if group),
        _row(("**All**", "", ""), verdicts),
        "",
        f"With seed {seed}, {converged / len(verdicts):.3%} converged, {len(wrong):,} wrongly. "
        f"The trial {'passed' if passed(verdicts) else 'failed'}.",
        "",
        _item("Wrong", wrong, MOST_WRONG_LISTED),
        *(_item(f"`{s}`", [v for v in verdicts if v.status == s], MOST_FAILED_LISTED) for s in statuses),
        _item("References not certified", [v for v in verdicts if not v.certified], MOST_FAILED_LISTED),
        _item("Already solved at x0", [v for v in verdicts if v.starts_solved], MOST_FAILED_LISTED),
    ]
    return "\n".join(lines) + "\n"


def detail(verdict: Verdict, problem: Problem) -> str:
    """A line on one problem: how it was drawn, and how it ended."""
    traits = ", ".join(f"{name} {value:.3g}" for name, value in problem.traits.items())
    return (
        f"{verdict.number} ({' '.join(configuration(verdict.number))}): {verdict.status} after "
        f"{verdict.steps:,} steps, excess {verdict.excess:.1e}; {traits}"
    )


def _row(labels: tuple[str, ...], verdicts: list[Verdict]) -> str:
    excesses = [max(v.excess, 0.0) for v in verdicts if v.converged]
    counts = (len(verdicts), len(excesses), sum(v.wrong for v in verdicts))
    worst = f"{max(excesses):.1e}" if excesses else "none"
    steps = f"{statistics.median(v.steps for v in verdicts):,.0f}"
    return f"| {' | '.join([*labels, *(f'{count:,}' for count in counts), worst, steps])} |"


def _item(title: str, verdicts: list[Verdict], most: int) -> str:
    indices = " ".join(str(v.number) for v in verdicts[:most]) + (" …" if len(verdicts) > most else "")
    return f"- {title}: {len(verdicts):,}" + (f" (indices {indices})" if verdicts else "")
