"""Choosing the shape and precision of the variable."""

import warnings
from typing import Any

import jax
import numpy as np

from jaxprox.inputs.arrays import as_array, read_variable
from jaxprox.inputs.modules import check_parameters
from jaxprox.numerics.dtypes import PyTree, in_precision, is_complex, is_inexact, is_traced, precision_of
from jaxprox.problem.loss import Loss


def _states_dtype(leaf: Any) -> bool:
    """Python numbers, integers and weakly typed arrays leave the dtype to the data."""
    if isinstance(leaf, int | float | complex) and not isinstance(leaf, np.generic):
        return False
    return is_inexact(as_array(leaf, "x0")) and not getattr(leaf, "weak_type", False)


def _widest(arrays: list[Any]) -> np.dtype:
    return max((precision_of(array) for array in arrays), key=lambda t: t.itemsize, default=precision_of())


def starting_point(f: Loss, x0: PyTree) -> PyTree:
    """`x0` in the precision of the loss's data, else in its own. None stands for the loss's default.

    A real floating `x0` stays real with complex data: it asks for the minimum over real x.
    """
    template = f.template
    if x0 is None:
        if template is None:
            raise ValueError(
                "`x0` is needed, since `f` does not know the shape of x. Pass zeros of that shape."
            )
        x = jax.tree.map(lambda leaf: np.full(leaf.shape, f.start, leaf.dtype), template)
        intercept = f.first_intercept()
        return x if intercept is None else (x[0], intercept.astype(x[1].dtype))
    if isinstance(template, tuple) and isinstance(x0, list):
        x0 = tuple(x0)
    if isinstance(template, jax.ShapeDtypeStruct) and isinstance(x0, tuple) and all(map(np.isscalar, x0)):
        x0 = list(x0)  # one array, as a list of numbers is
    check_parameters(x0)
    x = read_variable(x0, "x0")
    stated = [leaf for leaf in jax.tree.leaves(x0) if _states_dtype(leaf)]
    if f.dtype is not None:
        if is_complex(f) and not stated:
            x = jax.tree.map(lambda leaf: leaf.astype(f.dtype), x)
        real = precision_of(f)
    elif stated or not jax.config.jax_enable_x64:
        real = _widest(stated)
    else:
        with jax.numpy_dtype_promotion("standard"):
            traced = f.bind(jax.tree.map(lambda leaf: in_precision(leaf, np.float64), x))
        real = _widest([leaf for leaf in jax.tree.leaves(traced) if _states_dtype(leaf) and leaf.ndim])
    return jax.tree.map(lambda leaf: in_precision(leaf, real), x)


def _is_complex_data(leaf: Any) -> bool:
    """A purely imaginary number, as in exp(1j·θ), is part of a formula and not data."""
    if not np.iscomplexobj(leaf):
        return False
    return is_traced(leaf) or np.ndim(leaf) > 0 or np.real(leaf) != 0


def warn_if_kept_real(f: Loss, x: PyTree) -> None:
    """Warns if the bound loss `f` has complex data and x has no complex leaf."""
    complex_data = any(map(_is_complex_data, jax.tree.leaves(f))) if f.dtype is None else is_complex(f)
    if complex_data and not any(map(is_complex, jax.tree.leaves(x))):
        warnings.warn(
            "The data of `f` are complex and `x0` is real, so the solve finds the best real x. For a complex "
            "x, pass a complex `x0`. If x should be real, filter out this `numpy.exceptions.ComplexWarning`.",
            np.exceptions.ComplexWarning,
            stacklevel=4,
        )
