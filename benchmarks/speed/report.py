"""Tables in Markdown, and bar charts of their ratios."""

import dataclasses
import statistics
from collections.abc import Sequence
from pathlib import Path

import matplotlib.pyplot as plt

from benchmarks.speed.timing import Timing, geometric_mean

_OUTLYING = 20  # times the median ratio. Where no peer stalls, the rows of a table stay within 6 times of it


@dataclasses.dataclass(frozen=True)
class Race:
    """Our time on one problem, and the peers'. The ratio is to the best of `rivals`, or of all.

    `building` is the time to make our loss from the user's NumPy or SciPy arrays, where that was measured.
    """

    problem: str
    ours: Timing
    peers: dict[str, Timing]
    rivals: tuple[str, ...] = ()
    building: float | None = None

    @property
    def even(self) -> bool:
        """Whether we and some rival reached the accuracy."""
        return self.ours.reached and any(self.peers[name].reached for name in self.rivals or self.peers)

    @property
    def ratio(self) -> float:
        """The best rival's time over ours. It is a lower bound if that rival missed the accuracy."""
        return min(self.peers[name].warm for name in self.rivals or self.peers) / self.ours.warm

    @property
    def whole_ratio(self) -> float:
        """The ratio with the building counted against us."""
        return self.ratio * self.ours.warm / (self.ours.warm + (self.building or 0))


def table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """A Markdown table whose columns, after the first, are aligned right."""
    lines = [header, ["---", *["--:"] * (len(header) - 1)], *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)


def _typical(races: list[Race]) -> list[Race]:
    """The races that count in a mean: the even ones, less any win that is far above the others."""
    even = [race for race in races if race.even]
    return [race for race in even if race.ratio <= _OUTLYING * statistics.median(own.ratio for own in even)]


def summary(races: list[Race]) -> str:
    """The table of warm times, the ratios' geometric mean, and the longest first calls."""
    names = list(dict.fromkeys(name for race in races for name in race.peers))
    whole = all(race.building is not None for race in races)
    rows = [
        [
            race.problem,
            race.ours,
            *(race.peers.get(name, "") for name in names),
            f"{race.ratio:.3g}" if race.even else "peer missed" if race.ours.reached else "missed",
            *([f"{race.whole_ratio:.3g}" if race.even else ""] if whole else []),
        ]
        for race in races
    ]
    typical = _typical(races)
    ratios = [race.ratio for race in typical]
    first = {"jaxprox": max(race.ours.first for race in races)}
    first |= {name: max(race.peers[name].first for race in races if name in race.peers) for name in names}
    compiled = ", ".join(f"{name} {seconds:.1f} s" for name, seconds in first.items() if seconds >= 0.2)
    text = (
        table(["Problem", "jaxprox, ms", *names, "Ratio", *(["From arrays"] if whole else [])], rows) + "\n"
    )
    if ratios:
        text += f"Ratio: **{geometric_mean(ratios):.3g}** in geometric mean, {min(ratios):.3g} at least. "
    if ratios and whole:
        text += f"From arrays: {geometric_mean(race.whole_ratio for race in typical):.3g}. "
    if outliers := [race.problem for race in races if race.even and race not in typical]:
        text += f"Left out as an outlier: {'; '.join(outliers)}. "
    return f"{text}Longest first call: {compiled}.\n"


def chart(races: list[Race], path: Path) -> None:
    """Saves the ratios as bars on a logarithmic axis."""
    races = [race for race in races if race.even]
    figure, axes = plt.subplots(figsize=(6.4, 0.9 + 0.22 * len(races)), layout="constrained")
    ratios = [race.ratio for race in races]
    colours = ["tab:blue" if ratio >= 1 else "tab:red" for ratio in ratios]
    bars = axes.barh([race.problem for race in races], [ratio - 1 for ratio in ratios], left=1, color=colours)
    axes.bar_label(
        bars, [f"{ratio:.2g}" if ratio < 10 else f"{ratio:.0f}" for ratio in ratios], padding=2, fontsize=8
    )
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(
        xscale="log",
        xlim=(min(0.7, 0.7 * min(ratios)), 1.4 * max(*ratios, 1)),
        xlabel="best peer's time / our time",
    )
    axes.invert_yaxis()
    axes.tick_params(labelsize=8)
    figure.savefig(path, dpi=90)
    plt.close(figure)
