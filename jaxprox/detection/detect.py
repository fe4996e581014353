"""Replacing the plain functions of a problem by losses with the structure that their traced programs have.

f as the user wrote it stays in the problem. The certificate and the implicit derivatives come from it, so an
error in detection can make a solve fail, but cannot give a wrong answer.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.detection.cached import Cached
from jaxprox.detection.matrices import matrix_of
from jaxprox.detection.model import DetectedModel
from jaxprox.detection.ridge import Ridge
from jaxprox.linops.matrix import Matrix
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, is_complex
from jaxprox.problem.layout import Layout
from jaxprox.problem.loss import Function, Loss, Multiple, Sum
from jaxprox.problem.problem import Problem
from jaxprox.tracing.jaxprs import Structure, structure_of


class WithMatrix(Function):
    """A function whose sparse matrix was laid out on the host, before its pattern was traced."""

    __init__ = Function.__init__

    laid_out: Matrix


def _structure(f: Loss) -> Structure | None:
    """The structure of a bound function. It is None if f runs on named devices, or gives its own gradient."""
    if type(f) not in (Function, WithMatrix):
        return None
    staged: Any = f.staged  # type: ignore[attr-defined]
    if (
        staged.program.varying
        or staged.program.collective
        or staged.mesh.manual_axes
        or staged.mesh.explicit_axes
    ):
        return None
    return structure_of(staged.program, len(staged.constants))


def _summands(f: Loss) -> list[Loss]:
    if isinstance(f, Sum):
        return [summand for part in f.parts for summand in _summands(part)]
    return _summands(f.loss) if isinstance(f, Multiple) else [f]


def _with_summands(change: Callable[[Any], Loss], f: Loss) -> Loss:
    """f with each summand changed. It is the same object if none is."""
    if isinstance(f, Sum):
        parts = tuple(_with_summands(change, part) for part in f.parts)
        return f if parts == f.parts else f.replace(parts=parts)
    if isinstance(f, Multiple):
        loss = _with_summands(change, f.loss)
        return f if loss is f.loss else f.replace(loss=loss)
    return change(f)


def is_linear_model(problem: Problem) -> bool:
    """Whether the f of a bound problem is a plain function that will be detected as a linear model."""
    found = _structure(problem.f)
    return found is not None and found.model is not None


def has_known_structure(problem: Problem) -> bool:
    """Whether the f of a bound problem is made of losses, linear models and quadratics alone."""
    found = [_structure(f) for f in _summands(problem.f) if isinstance(f, Function)]
    return all(own is not None and (own.quadratic or own.model is not None) for own in found)


def has_known_hessian(f: Loss) -> bool:
    """Whether a detected f is made of convex losses, quadratics, and linear models that have no kinks."""
    return all(
        own.parts.smooth if isinstance(own, DetectedModel) else own.quadratic or own.convex
        for own in _summands(f)
    )


def with_sparse_layouts(problem: Problem, x: PyTree) -> Problem:
    """The bound problem with its sparse matrices laid out. This needs concrete values, so call it first."""

    def prepared(f: Any) -> Loss:
        found = _structure(f) if type(f) is Function else None
        if found is None or found.model is None or found.model.matrix.storage == "dense":
            return f
        ready = object.__new__(WithMatrix)
        return ready.replace(**vars(f), laid_out=matrix_of(f.staged, found.model.matrix, trees.real_dtype(x)))

    return problem.replace(f=_with_summands(prepared, problem.f))


def _model(f: Any, found: Structure, layout: Layout, x: PyTree) -> Loss:
    parts = found.model
    assert parts is not None
    w = jax.tree.leaves(layout.pack(x))[0]
    matrix = f.laid_out if isinstance(f, WithMatrix) else matrix_of(f.staged, parts.matrix, w.dtype)
    model = DetectedModel(
        matrix.replace(targets=w.shape[1:]), f.staged.part(parts.rest), parts, layout, found.quadratic
    )
    if parts.penalties is None:
        return model
    penalties, z = f.staged.part(parts.penalties), jnp.zeros(model.A.output_shape, w.dtype)

    def ridge(x: PyTree) -> Array:
        """The part of f that its penalties contribute. f is affine in their values, so a JVP gives it."""
        values = penalties(jax.tree.leaves(x))
        return jax.jvp(lambda given: model.total(z, given), (trees.zeros_like(values),), (values,))[1]

    return Sum((model, Ridge.of(ridge, x, layout)))


def _layout(f: Loss, x: PyTree) -> Layout | None:
    """The layout of a summand that is a linear model."""
    found = _structure(f)
    if found is not None and found.model is not None:
        return Layout.of(x, found.model.coefficients, found.model.feature_axis)
    return f.model_layout if f.stored_matrix is not None or f.has_intercept else None


def detect_structure(problem: Problem, x: PyTree) -> Problem:
    """The bound problem, for variables like x, with a loss in place of each function that has structure."""
    layouts = {_layout(summand, x) for summand in _summands(problem.f)} - {None}
    layout = layouts.pop() if len(layouts) == 1 else None

    def structured(f: Any) -> Loss:
        found = _structure(f)
        if found is None:
            return f
        if layout is not None and found.model is not None:
            return _model(f, found, layout, x)
        cached = Cached(f.staged.part(found.image), f.staged.part(found.rest), found.quadratic)
        if layout is not None and found.diagonal and not any(map(is_complex, jax.tree.leaves(x))):
            # Not from f itself, which has no gradient at zero if it is written as a norm, squared.
            return Ridge.of(lambda z: cached.value(z, cached.image(z)), x, layout)
        return cached if found.quadratic or found.image.program.results else f

    f = _with_summands(structured, problem.f)
    return problem if f is problem.f else problem.replace(f=f, written=problem.f)
