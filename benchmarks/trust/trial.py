"""Runs the problems, in groups that share a compiled solver."""

import functools
import math
import multiprocessing
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

from benchmarks.trust import derivatives
from benchmarks.trust.invariance import Changed, changed
from benchmarks.trust.problems import (
    DERIVATIVES,
    KINDS,
    Configuration,
    Data,
    batch_of,
    configuration,
    generate,
)
from benchmarks.trust.solver import make_solver
from benchmarks.trust.verdict import Answer, Verdict, judge, solution_of


def posed(seed: int, index: int) -> Changed:
    """The problem as the solver gets it."""
    group, data = configuration(index), generate(seed, index).data
    if group.call != "invariance":
        return Changed(data, lambda data: data)
    problem = changed(index, group.kind, data)[1]
    return problem._replace(data=problem.data.rounded(group.dtype))


@functools.cache
def _precise_solver(group: Configuration) -> Callable[[Data], np.ndarray]:
    """What gives the solutions for differences. Clarabel's have too few digits, so ours in float64 serve."""
    if group.kind in KINDS:
        return lambda data: solution_of(group.kind, data).x
    solve = make_solver(group._replace(dtype="float64", solver="auto", call="cold"))

    def solution(data: Data) -> np.ndarray:
        (answer,) = solve([data])
        return np.where(answer.status == "CONVERGED", answer.x, np.nan)

    return solution


def judged(index: int, problem: Changed, answer: Answer) -> Verdict:
    """The verdict on an answer. `sol.error` is not judged if the trial has changed the variables."""
    call = configuration(index).call
    if call in DERIVATIVES:
        return derivatives.judge(index, problem.data, answer, _precise_solver(configuration(index)))
    estimate = math.nan if call == "invariance" else answer.estimate
    return judge(
        index, problem.data, answer._replace(x=problem.back(answer.x), estimate=estimate), problem.twin
    )


def run_group(seed: int, options: dict[str, Any], indices: list[int]) -> list[Verdict]:
    """The verdicts on problems of one configuration."""
    solve, wanted, verdicts = make_solver(configuration(indices[0]), **options), set(indices), []
    for batch in dict.fromkeys(map(batch_of, indices)):
        problems = [posed(seed, index) for index in batch]
        answers = solve([problem.data for problem in problems])
        each = zip(batch, problems, answers, strict=True)
        verdicts += [judged(index, problem, answer) for index, problem, answer in each if index in wanted]
    return verdicts


def run(seed: int, indices: Iterable[int], options: dict[str, Any], processes: int) -> Iterator[Verdict]:
    """The verdicts, a group at a time. They do not depend on the number of processes."""
    groups: dict[Configuration, list[int]] = {}
    for index in indices:
        groups.setdefault(configuration(index), []).append(index)
    work = functools.partial(run_group, seed, options)
    if min(processes, len(groups)) == 1:
        for group in groups.values():
            yield from work(group)
        return
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the workers would fight over the cores
    with ProcessPoolExecutor(processes, multiprocessing.get_context("spawn")) as pool:  # JAX cannot fork
        for verdicts in pool.map(work, groups.values()):
            yield from verdicts
