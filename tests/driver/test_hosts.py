"""The manual's recipe for several hosts, as two processes that meet on the loopback address."""

import contextlib
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Lasso

from tests.driver.support import regression

HERE = Path(__file__).parent


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextlib.contextmanager
def host(port, number, folder):
    """A running process. It inherits no proxy, and no setting of JAX or of a cluster."""
    env = {name: os.environ[name] for name in ("PATH", "HOME", "LD_LIBRARY_PATH") if name in os.environ}
    env["PYTHONPATH"] = str(HERE.parents[1])
    command = [sys.executable, HERE / "one_host.py", str(port), str(number), folder]
    with (
        (folder / f"log{number}").open("w") as log,
        subprocess.Popen(command, env=env, stdout=log, stderr=log) as process,
    ):
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.devices
@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="JAX has no CPU collectives there")
def test_two_processes_solve_one_problem_from_their_own_rows(tmp_path):
    A, b = regression(80, 12)
    A *= (abs(A) > 1) * np.geomspace(0.1, 100, 12)
    np.savez(tmp_path / "data.npz", A=A, b=b)
    port = free_port()
    with host(port, 0, tmp_path) as first, host(port, 1, tmp_path) as second:
        codes = [process.wait(timeout=300) for process in (first, second)]
    assert codes == [0, 0], "\n".join(log.read_text() for log in sorted(tmp_path.glob("log*")))
    ours, theirs = (np.load(tmp_path / f"result{number}.npz") for number in range(2))
    assert ours["devices"].tolist() == [2, 4] and ours["converged"].all() and theirs["converged"].all()
    assert_array_equal(ours["x"], theirs["x"])
    expected, scales = Lasso(1 / 80, fit_intercept=False, tol=1e-13).fit(A, b).coef_, A.std(axis=0)
    assert_allclose(ours["x"] * scales, [expected * scales] * 2, atol=1e-4)
