"""What an experiment consists of."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from jaxprox import Problem, methods
from jaxprox.stepping.method import Method


class Settings(NamedTuple):
    """The options of the command."""

    paper: bool
    data: Path | None


class Entry(NamedTuple):
    """A method in a table. `units` is the cost of a step and of a rejected trial, in wall-clock units.

    `bound` gives its guarantee on F(x_k) − F* for k = 1, …, n from n and ‖x0 − x*‖².
    """

    label: str
    method: Method
    units: tuple[int, int] = (1, 1)
    bound: Callable[[int, float], np.ndarray] | None = None


AUTO = Entry("auto", methods.Auto())


@dataclass(frozen=True)
class Instance:
    """A problem and the methods to run on it. `gradient` and `prox` repeat it in NumPy, for the check.

    Every method stops when its residual is at most `tolerance`·(1 + ‖∇f(x0)‖).
    """

    label: str
    problem: Problem
    x0: np.ndarray
    gradient: Callable[[np.ndarray], np.ndarray]
    prox: Callable[[np.ndarray, float], np.ndarray]
    entries: list[Entry]
    tolerance: float
    max_steps: int = 20_000
    plotted: bool = True
    published: dict[str, int] = field(default_factory=dict)

    @property
    def threshold(self) -> float:
        """The absolute tolerance."""
        return self.tolerance * (1 + float(np.linalg.norm(self.gradient(self.x0))))


class Experiment(NamedTuple):
    """The instances, and the axes of the plot."""

    instances: Callable[[Settings], list[Instance]]
    cost: Literal["steps", "trials", "wall-clock units"] = "steps"
    error: Literal["F − F*", "residual"] = "F − F*"
