"""Calling the host from compiled code, to warn or to raise an error."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.experimental import io_callback

from jaxprox.numerics.dtypes import PyTree
from jaxprox.results.status import ConvergenceError
from jaxprox.tracing.devices import on_every_device
from jaxprox.tracing.jaxprs import flag_of_all_lanes


def on_host(function: Callable[..., None], *arrays: Array, optional: bool = False) -> Array:
    """A true flag, whose computation calls `function` on the host, once for all lanes. It may raise."""

    def call(*arrays: Any) -> Any:
        function(*arrays)
        return np.True_

    def callback(*arrays: Array) -> Array:
        return io_callback(call, jax.ShapeDtypeStruct((), bool), *arrays)

    # If one device alone raised, the others would wait for its flag until the process aborts.
    everywhere = functools.partial(on_every_device, callback)
    return flag_of_all_lanes(everywhere, *lax.stop_gradient(arrays), optional=optional)


def raise_unless(sound: Array, message: Callable[..., str], details: PyTree) -> Array:
    """A true flag, whose computation raises an error at run time unless `sound` holds."""

    def check(sound: Any, *details: Any) -> None:
        if not np.all(sound):
            raise ConvergenceError(message(*details))

    return on_host(check, sound, *details)
