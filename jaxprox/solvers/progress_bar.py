"""The progress bar, driven from inside compiled code."""

import importlib.util
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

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
            _bars.append(tqdm(total=int(total), desc="jaxprox", unit="step"))
        bar = _bars[0]
        bar.total = int(steps if last else total)  # a solve that has ended is complete, however early
        bar.set_postfix_str(f"residual {float(residual):.2e}", refresh=False)
        bar.update(int(steps) - bar.n)
        if last:
            _bars.pop().close()


def _once(function: Callable[..., None], *numbers: Array) -> None:
    """Calls `function` with the largest entry of each argument: once, even for the lanes of a `vmap`."""
    call = custom_vmap(lambda *numbers: function(*map(jnp.max, numbers)))
    call.def_vmap(lambda size, batched, *numbers: (_once(function, *numbers), None))  # type: ignore[func-returns-value]
    call(*lax.stop_gradient(numbers))


def report(steps: Array, total: Array, residual: Array, last: bool = False) -> None:
    """Moves the bar to the most steps and the largest residual given."""
    _once(partial(jax.debug.callback, partial(_show, last=last)), steps, total, residual)


def tick(steps: Array, total: Array, residual: Array) -> None:
    """Reports at steps 1, 2, 4, … 64 and then at each 64th: a call to the host costs many small steps."""

    def report_if_due(steps: Array, total: Array, residual: Array) -> None:
        due = (steps % 64 == 0) | ((steps < 64) & (jnp.bitwise_and(steps, steps - 1) == 0))
        lax.cond(due, lambda: report(steps, total, residual), lambda: None)

    _once(report_if_due, steps, total, residual)
