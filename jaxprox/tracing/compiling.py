"""Compiler options for a call that no `jit` encloses. JAX allows them only there."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax

from jaxprox.numerics import platform
from jaxprox.numerics.dtypes import is_traced
from jaxprox.tracing.jaxprs import is_outermost

# On a CPU these shorten compilation, and our own kernels run as fast. The second ends with JAX 0.10.
_QUICK = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}


def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: (), compiler_options={name: value}).lower().compile()
    except Exception:
        return False
    return True


@functools.cache
def _options() -> dict[str, Any]:
    """The options that this XLA has, and that the user's own flags leave open."""
    flags = os.environ.get("XLA_FLAGS", "")
    return {name: value for name, value in _QUICK.items() if name not in flags and _is_known(name, value)}


@functools.cache
def _with_options(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(function, compiler_options=_options()) if _options() else function


def compiled_quickly(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)` for a jitted function, with those options wherever they can be given."""
    free = is_outermost() and not is_traced(arguments) and platform.is_cpu()
    return (_with_options(function) if free else function)(*arguments)
