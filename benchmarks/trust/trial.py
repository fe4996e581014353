"""Runs the problems, in groups that share a compiled solver."""

import functools
import multiprocessing
import os
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from benchmarks.trust import split
from benchmarks.trust.problems import SPLIT_KINDS, Configuration, batch_of, configuration, generate
from benchmarks.trust.reference import minimise
from benchmarks.trust.solver import make_solver
from benchmarks.trust.verdict import Verdict, judge


def run_group(seed: int, options: dict[str, Any], indices: list[int]) -> list[Verdict]:
    """The verdicts on problems of one configuration."""
    group = configuration(indices[0])
    if group.kind in SPLIT_KINDS:
        return [split.verdict(seed, index, group, options) for index in indices]
    solve, wanted, verdicts = make_solver(group, **options), set(indices), []
    for batch in dict.fromkeys(map(batch_of, indices)):
        problems = [generate(seed, index) for index in batch]
        for index, problem, answer in zip(batch, problems, solve(problems), strict=True):
            if index in wanted:
                verdicts.append(judge(index, problem, minimise(problem), *answer))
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
