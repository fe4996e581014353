"""Runs the problems, in groups that share a compiled solver."""

import functools
import multiprocessing
import os
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from benchmarks.trust.invariance import Changed, changed
from benchmarks.trust.problems import Configuration, batch_of, configuration, generate
from benchmarks.trust.solver import make_solver
from benchmarks.trust.verdict import Verdict, judge


def posed(seed: int, index: int) -> Changed:
    """The problem as the solver gets it."""
    group, data = configuration(index), generate(seed, index).data
    if group.call != "invariance":
        return Changed(data, lambda data: data)
    problem = changed(index, group.kind, data)[1]
    return problem._replace(data=problem.data.rounded(group.dtype))


def run_group(seed: int, options: dict[str, Any], indices: list[int]) -> list[Verdict]:
    """The verdicts on problems of one configuration."""
    solve, wanted, verdicts = make_solver(configuration(indices[0]), **options), set(indices), []
    for batch in dict.fromkeys(map(batch_of, indices)):
        problems = [posed(seed, index) for index in batch]
        answers = solve([problem.data for problem in problems])
        for index, (data, twin, back), answer in zip(batch, problems, answers, strict=True):
            if index in wanted:
                verdicts.append(judge(index, data, answer._replace(x=back(answer.x)), twin))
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
