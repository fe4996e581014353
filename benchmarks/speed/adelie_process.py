"""Runs adelie for `adelie_peer`, in an environment of its own, since it needs NumPy 1.

The argument is a folder with `problem.npz`. For each tolerance on the standard input, the path is saved there
as `path.npy`, and its seconds are printed.
"""

import sys
import time
from pathlib import Path

import adelie
import numpy as np


def main() -> None:
    """Serves tolerances until the input ends."""
    folder = Path(sys.argv[1])
    given = dict(np.load(folder / "problem.npz"))
    A, b = np.asfortranarray(given["A"]), given["b"]
    groups = np.arange(0, A.shape[1], int(given["group"]))
    options = {
        "groups": groups,
        "penalty": np.ones(len(groups)),
        "lmda_path": given["weights"] / len(b),
    }
    for line in sys.stdin:
        start = time.perf_counter()
        state = adelie.grpnet(
            A,
            adelie.glm.gaussian(b),
            tol=float(line) ** 2,  # it bounds the square of a change
            intercept=False,
            early_exit=False,
            progress_bar=False,
            **options,
        )
        seconds = time.perf_counter() - start
        path = np.zeros((len(given["weights"]), A.shape[1]))
        path[: state.betas.shape[0]] = state.betas.toarray()  # it leaves out the weights that it gave up on
        np.save(folder / "path.npy", path)
        print(f"seconds {seconds}", flush=True)


if __name__ == "__main__":
    main()
