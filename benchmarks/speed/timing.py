"""Timing a solver at the loosest of its tolerances that reaches the accuracy."""

import dataclasses
import functools
import math
import time
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np

TOLERANCES = [10 ** (-k / 2) for k in range(2, 29)]
_GIVE_UP = 20.0  # seconds for one run
_TURNS = 1.0  # seconds of taking turns
_PAUSED_TURNS = 3

Solver = Callable[[float], Any]
"""Gives the solution for a tolerance in the solver's own sense."""


@dataclasses.dataclass(frozen=True)
class Timing:
    """The seconds of a warm call, and the extra of the first. Unless `reached`, `warm` is a lower bound."""

    warm: float
    first: float
    reached: bool = True
    call: Callable[[], Any] | None = None  # at the tolerance that reached the accuracy

    def __str__(self) -> str:
        return ("" if self.reached else ">") + (
            f"{self.warm * 1e3:.3g}" if self.warm < 1 else f"{self.warm * 1e3:,.0f}"
        )


def clock(call: Callable[[], Any]) -> tuple[Any, float]:
    """The result of a call, and its seconds."""
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - start


def least_time(call: Callable[[], Any], known: float = math.inf) -> float:
    """The least time of up to 30 runs in about 0.4 s. A `known` time over a second is not repeated."""
    if math.isinf(known):
        clock(call)  # this one may compile
    times = [] if math.isinf(known) else [known]
    time.sleep(0.3)  # the threads of the library that ran last keep spinning for a while
    while len(times) < 30 and sum(times) < (1.0 if len(times) < 3 else 0.4):
        times.append(clock(call)[1])
    return min(times)


def measure(solver: Solver, error: Callable[[Any], float], accuracy: float) -> Timing:
    """Tightens the tolerance, in steps of √10, until `error` of the result is within `accuracy`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cold = clock(lambda: solver(TOLERANCES[0]))[1]
        first = max(0.0, cold - clock(lambda: solver(TOLERANCES[0]))[1])
        runs: dict[int, tuple[float, float]] = {}

        def run(index: int) -> float:
            if index not in runs:
                result, seconds = clock(lambda: solver(TOLERANCES[index]))
                runs[index] = error(result), seconds
            return runs[index][0]

        index, last, earlier = 0, len(TOLERANCES) - 1, math.inf
        while not (miss := run(index)) <= accuracy:
            stuck = TOLERANCES[index] < 1e-3 * accuracy and miss > earlier / 2
            earlier = miss
            if index == last or stuck or runs[index][1] > _GIVE_UP:
                return Timing(runs[index][1], first, reached=False)
            index = min(last, index + int(np.clip(2 * np.log10(np.nan_to_num(miss, nan=1) / accuracy), 1, 6)))
        while index > 0 and run(index - 1) <= accuracy:
            index -= 1
        call = functools.partial(solver, TOLERANCES[index])
        return Timing(least_time(call, runs[index][1]), first, call=call)


def measure_steps(run: Callable[[int], Any], error: Callable[[Any], float], accuracy: float) -> Timing:
    """For a solver that is given a number of steps: the time of the fewest, to within 5%, that are enough."""
    few, enough = 0, 16
    while not error((last := clock(functools.partial(run, enough)))[0]) <= accuracy:
        if last[1] > _GIVE_UP:
            return Timing(last[1], 0, reached=False)
        few, enough = enough, 2 * enough
    while enough - few > max(1, enough // 20):
        middle = (few + enough) // 2
        few, enough = (few, middle) if error(run(middle)) <= accuracy else (middle, enough)
    return Timing(least_time(functools.partial(run, enough)), 0)


def alternated(*timings: Timing) -> list[Timing]:
    """The timings taken again, with the solvers in turn, so that the machine's drift meets them all."""
    least, start = [math.inf if timing.call else timing.warm for timing in timings], time.perf_counter()
    while time.perf_counter() - start < _TURNS:
        least = [
            min(best, clock(t.call)[1]) if t.call else best for best, t in zip(least, timings, strict=True)
        ]
    return [dataclasses.replace(timing, warm=best) for timing, best in zip(timings, least, strict=True)]


def alternated_with_pauses(*timings: Timing) -> list[Timing]:
    """The same for solvers with threads of their own, which would slow the next one down."""
    turns = [[least_time(t.call) if t.call else t.warm for t in timings] for _ in range(_PAUSED_TURNS)]
    return [dataclasses.replace(t, warm=min(times)) for t, *times in zip(timings, *turns, strict=True)]


def geometric_mean(values: Iterable[float]) -> float:
    """The geometric mean."""
    return float(np.exp(np.mean(np.log(list(values)))))
