"""The progress bar, driven from inside compiled code."""

import importlib.util
import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_bars: list[Any] = []  # at most one: solves that run at the same time share it
_lock = threading.Lock()


def require() -> None:
    """Raises an error if tqdm is missing."""
    if importlib.util.find_spec("tqdm") is None:
        raise ImportError("`progress=True` needs tqdm. Install it, or jaxprox's `progress` extra.")


def _show(steps: Any, total: Any, residual: Any, last: bool) -> None:
    from tqdm.auto import tqdm

    with _lock:
        if not _bars:
            _bars.append(tqdm(total=int(np.max(total)), desc="jaxprox", unit="step"))
        bar = _bars[0]
        bar.set_postfix_str(f"residual {float(np.max(residual)):.2e}", refresh=False)
        bar.update(int(np.max(steps)) - bar.n)
        if last:
            _bars.pop().close()


def report(steps: Array, total: Array, residual: Array, last: bool = False) -> None:
    """Moves the bar to the most steps and the largest residual given."""
    jax.debug.callback(lambda *numbers: _show(*numbers, last), steps, total, residual)


def tick(steps: Array, total: Array, residual: Array) -> None:
    """Reports at steps 1, 2, 4, … 64 and then at each 64th, since a call to the host costs many small steps."""
    due = (steps % 64 == 0) | ((steps < 64) & (jnp.bitwise_and(steps, steps - 1) == 0))
    lax.cond(due, lambda: report(steps, total, residual), lambda: None)
