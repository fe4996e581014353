"""An operation on all lanes of `vmap` at once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir


def flag_of_all_lanes(function: Callable[..., Any], *arrays: Any) -> Any:
    """The one boolean `function(*arrays)`, where each `vmap` gives all the arrays a leading axis.

    Unlike a rule of `custom_vmap`, the function runs outside the `vmap`, and so may use the whole mesh.
    """
    return _flag.bind(*arrays, function=function)


def _flag_of_lanes(arrays: list[Any], axes: list[int | None], function: Callable[..., Any]) -> Any:
    pairs = list(zip(arrays, axes, strict=True))
    count = next(array.shape[axis] for array, axis in pairs if axis is not None)
    lanes = (lax.broadcast(a, (count,)) if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs)
    return flag_of_all_lanes(function, *lanes), None


_flag = Primitive("flag_of_all_lanes")
_flag.def_impl(lambda *arrays, function: function(*arrays))
_flag.def_abstract_eval(lambda *kinds, function: jax.core.ShapedArray((), np.dtype(bool)))
batching.primitive_batchers[_flag] = _flag_of_lanes
mlir.register_lowering(_flag, mlir.lower_fun(_flag.impl, multiple_results=False), cacheable=False)
