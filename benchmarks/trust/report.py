"""The trial's results, in Markdown."""

import statistics
from collections.abc import Callable, Sequence

from benchmarks.trust.problems import FIRST_VARIANT, Problem, configuration
from benchmarks.trust.verdict import MOST_UNDERESTIMATE, Verdict

ALLOWED = 1, 0
"""The percentages that may fail, and that may be wrong in x."""
MOST_LISTED = 12
FAULTS = {
    "x": "x",
    "F": "F",
    "constraint": "a constraint",
    "status": "the status",
    "derivative": "a derivative",
}


def passed(verdicts: list[Verdict], allowed: Sequence[float] = ALLOWED) -> bool:
    """Whether few enough of the ordinary problems failed, and few enough of all are wrong in x alone."""
    ordinary = [v for v in verdicts if v.number < FIRST_VARIANT]
    failed, off = sum(not v.converged for v in ordinary), sum(v.fault == "x" for v in verdicts)
    few = 100 * failed <= allowed[0] * len(ordinary) and 100 * off <= allowed[1] * len(verdicts)
    return few and all(v.fault in ("", "x") for v in verdicts)


def _labels(index: int) -> tuple[str, str, str]:
    shape, kind, _, dtype, solver, call = configuration(index)
    if index < FIRST_VARIANT:
        return (
            (f"shape `{shape}`", "all", dtype) if shape in ("large", "batch") else ("ordinary", kind, dtype)
        )
    family = "split" if configuration(index).form == "split" else "plain"
    return f"call `{call}`, solver `{solver}`", family, dtype


def summary(verdicts: list[Verdict], seed: int, allowed: Sequence[float] = ALLOWED) -> str:
    """The table, and then the problems that deserve a look."""
    verdicts, groups = sorted(verdicts), dict[tuple[str, ...], list[Verdict]]()
    for verdict in verdicts:
        groups.setdefault(_labels(verdict.number), []).append(verdict)
    ordinary = [v for v in verdicts if v.number < FIRST_VARIANT]
    estimated = [v for v in verdicts if v.error >= 0 and v.estimate >= 0]
    covered = sum(v.error <= MOST_UNDERESTIMATE * v.estimate for v in estimated)

    def item(title: str, chosen: Callable[[Verdict], bool]) -> list[str]:
        found = [str(v.number) for v in verdicts if chosen(v)]
        indices = " ".join(found[:MOST_LISTED]) + " …" * (len(found) > MOST_LISTED)
        return [f"- {title}: {len(found):,} (indices {indices})"] if found else []

    lines = [
        "| Group | Kind | Precision | Problems | Converged | Wrong | Median error | Median steps |",
        "|---|---|---|--:|--:|--:|--:|--:|",
        *(_row(key, group) for key, group in groups.items()),
        *([_row(("**All but the variants**", "", ""), ordinary)] if ordinary else []),
        "",
        f"With seed {seed}, {sum(bool(v.fault) for v in verdicts):,} of {len(verdicts):,} results are wrong. "
        f"The trial {'passed' if passed(verdicts, allowed) else 'failed'}.",
        "",
        f"- `sol.error` is at least a tenth of the true error in {covered:,} of {len(estimated):,} problems.",
    ]
    for fault, words in FAULTS.items():
        lines += item(f"Wrong in {words}", lambda v, fault=fault: v.fault == fault)  # type: ignore[misc]
    for status in sorted({v.status for v in verdicts if not v.converged}):
        lines += item(f"`{status}`", lambda v, status=status: v.status == status)  # type: ignore[misc]
    return "\n".join(lines + item("References not certified", lambda v: not v.certified)) + "\n"


def detail(verdict: Verdict, problem: Problem) -> str:
    """A line on one problem: how it was drawn, and how it ended."""
    traits = ", ".join(f"{name} {value:.3g}" for name, value in problem.traits.items())
    return (
        f"{verdict.number} ({' '.join(configuration(verdict.number))}): {verdict.status} after "
        f"{verdict.steps:,} steps, error {verdict.error:.1e}; {traits}"
    )


def _row(labels: tuple[str, ...], verdicts: list[Verdict]) -> str:
    errors = [v.error for v in verdicts if v.error >= 0]
    counts = len(verdicts), sum(v.converged for v in verdicts), sum(bool(v.fault) for v in verdicts)
    error = f"{statistics.median(errors):.0e}" if errors else "none"
    steps = f"{statistics.median(v.steps for v in verdicts):,.0f}"
    return f"| {' | '.join([*labels, *(f'{count:,}' for count in counts), error, steps])} |"
