"""Timing adelie's path in another process, by that process's own clock."""

import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.speed.problems import Sparsity
from benchmarks.speed.setting import Setting
from benchmarks.speed.timing import Timing, measure


def timed_path(
    setting: Setting, problem: Sparsity, weights: np.ndarray, error: Callable[[Any], float]
) -> Timing:
    """The time of the path in float64, which adelie needs, with the Python that the setting names."""
    times: dict[float, list[float]] = {}
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "problem.npz"), A=problem.A, b=problem.b, weights=weights, group=problem.group)
        command = [str(setting.adelie), "-I", str(Path(__file__).with_name("adelie_process.py")), folder]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

            def solve(tolerance: float) -> Any:
                print(tolerance, file=process.stdin, flush=True)
                answers = (line for line in process.stdout or () if line.startswith("seconds "))
                if (answer := next(answers, None)) is None:
                    raise RuntimeError(f"{setting.adelie} could not run adelie; see its error above.")
                times[tolerance] = [*times.pop(tolerance, []), float(answer.split()[1])]
                return np.load(Path(folder, "path.npy"))

            timing = measure(solve, error, setting.gap)
            if timing.call:
                timing.call()  # so that its tolerance comes last
    return Timing(min(times.popitem()[1]), 0, timing.reached)
