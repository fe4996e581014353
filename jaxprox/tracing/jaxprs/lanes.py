"""An operation on all lanes of `vmap` at once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir


def flag_of_all_lanes(function: Callable[..., Any], *arrays: Any, optional: bool = False) -> Any:
    """The one boolean `function(*arrays)`, where each `vmap` gives all the arrays a leading axis.

    Unlike a rule of `custom_vmap`, the function runs outside the `vmap`, and so may use the whole mesh. An
    `optional` flag is simply true in a program for `jax.export`, which cannot call the host.
    """
    return _flag.bind(*arrays, function=function, optional=optional)


def _flag_of_lanes(arrays: list[Any], axes: list[int | None], **parameters: Any) -> Any:
    pairs = list(zip(arrays, axes, strict=True))
    count = next(array.shape[axis] for array, axis in pairs if axis is not None)
    lanes = (lax.broadcast(a, (count,)) if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs)
    return _flag.bind(*lanes, **parameters), None


def _lowered(context: Any, *arrays: Any, function: Callable[..., Any], optional: bool) -> Any:
    dropped = optional and context.module_context.lowering_parameters.for_export
    return mlir.lower_fun(lambda *a: jnp.asarray(True) if dropped else function(*a), False)(context, *arrays)


_flag = Primitive("flag_of_all_lanes")
_flag.def_impl(lambda *arrays, function, optional: function(*arrays))
_flag.def_abstract_eval(lambda *kinds, **parameters: jax.core.ShapedArray((), np.dtype(bool)))
batching.primitive_batchers[_flag] = _flag_of_lanes
mlir.register_lowering(_flag, _lowered, cacheable=False)
