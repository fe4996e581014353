"""The interface of a nonsmooth term h, and the two terms that `Problem` itself needs."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import keystr

from jaxprox.core import trees
from jaxprox.core.arrays import PyTree, Scalar, as_variable
from jaxprox.core.node import NONNEGATIVE, Node, Rule, as_scalar, enforce
from jaxprox.core.parameters import match, require_real, spread
from jaxprox.core.paths import KeyPath, children, counterparts, is_leaf, mismatch, named

ALGEBRA: dict[str, Callable[["Term", Any], "Term"]] = {}
"""The functions behind `*` and `+`. `jaxprox.prox` supplies them, as it knows the terms."""


class Term(Node):
    """A nonsmooth term h: a pytree whose parameters are its leaves.

    `h(x)` is its value, `h.prox(v, step)` its proximal map and `h.convexity` its modulus. To write your
    own, use `Custom`.
    """

    # `__call__` and `prox` read and check their input, then call `value` and `apply_prox`. Subclasses write
    # those two, for a bound term and a clean x: JAX arrays in one floating precision.

    real_only: ClassVar[bool] = False
    __array_ufunc__: ClassVar[None] = None  # so that a NumPy scalar times a term reaches `__rmul__`

    def __call__(self, x: PyTree) -> Array:
        """h(x), which is infinite outside the domain."""
        x = as_variable(x, "x")
        return self.bind(x).value(x)

    def prox(self, v: PyTree, step: Scalar = 1.0) -> PyTree:
        """The minimiser of step·h(x) + ½‖x − v‖²."""
        v = as_variable(v, "v")
        step = as_scalar(step, "step")
        enforce(Rule("step", NONNEGATIVE, (step,)), f"{type(self).__name__}.prox")
        return self.bind(v).apply_prox(v, jnp.asarray(step).astype(trees.real_dtype(v)))

    def __mul__(self, factor: Scalar) -> "Term":
        """The term times a scalar that is zero or positive."""
        return ALGEBRA["scale"](self, factor)

    def __add__(self, other: "Term") -> "Term":
        """The sum, if its prox is known exactly. Otherwise an error says why not."""
        return ALGEBRA["add"](self, other)

    __rmul__ = __mul__
    __radd__ = __add__

    @property
    def convexity(self) -> Scalar:
        """A μ such that h − (μ/2)‖x‖² is convex: negative if h is weakly convex, −∞ if there is none."""
        return 0.0

    @property
    def nonconvex(self) -> bool:
        """Whether h is not even weakly convex. Only methods without momentum accept such a term."""
        return False

    @property
    def has_value(self) -> bool:
        """False if `value` is a stand-in, as for a `Custom` term that was given none."""
        return True

    def value(self, x: PyTree) -> Array:
        """h(x) as a scalar in the real dtype of x. Its derivatives must be finite."""
        raise NotImplementedError

    def apply_prox(self, v: PyTree, step: PyTree) -> PyTree:
        """The prox, in the dtypes of v. `step` is a real scalar, or a tree that `fit_metric` allows."""
        raise NotImplementedError

    def bind(self, x: PyTree) -> Self:
        """The term made ready for variables like `x`, of which only shapes and dtypes are read.

        This raises every error about shapes, and turns the values that functions close over into leaves.
        It runs on each call of `solve`, so it does no work on a device, and it may run twice.
        """
        if self.real_only:
            require_real(x, type(self).__name__)
        names = [field.name for field in self._fields if "entrywise" in field.metadata]
        given = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        return self.replace(**{name: match(value, x, name) for name, value in given.items()})

    def fit_metric(self, diagonal: PyTree) -> PyTree | None:
        """The nearest positive tree D for which `apply_prox` takes the steps t/D, or None if it takes none.

        A separable term returns `diagonal` itself, and a group penalty pools it within each group.
        """
        return None

    def is_sparse(self, x: PyTree) -> bool:
        """Whether working sets apply: x is one array, h(0) = 0, and h sets whole rows x[i] to zero.

        A term that says yes has `fit_metric`, `least_subgradient` and `restrict`.
        """
        return False

    def least_subgradient(self, x: Array, gradient: Array) -> Array:
        """The element of gradient + ∂h(x) with the least norm, for x in the domain."""
        raise NotImplementedError

    def restrict(self, rows: Array, x: Array) -> Self:
        """The bound term for the variable x[rows], with the other rows held at zero. `rows` are distinct."""
        changes = {}
        for field in self._fields:
            value = getattr(self, field.name)
            if "entrywise" in field.metadata and value is not None and jnp.ndim(value):
                changes[field.name] = spread(value, x, field.name)[rows]
        return self.replace(**changes)

    def pool(self, score: Array) -> Array:
        """One score for each row, with the rows of a group all given the group's highest."""
        return score


class Zero(Term):
    """h = 0."""

    def value(self, x: PyTree) -> Array:
        return jnp.zeros((), trees.real_dtype(x))

    def apply_prox(self, v: PyTree, step: PyTree) -> PyTree:
        return v

    def fit_metric(self, diagonal: PyTree) -> PyTree:
        return diagonal


def _is_term(item: Any) -> bool:
    return isinstance(item, Term)


class Separable(Term):
    """The sum of one term for each part of x.

    Args:
        terms: A pytree of terms that is a prefix of x. `None` leaves that part free. A part of x that holds
            no array, such as an absent bias, is passed over.
    """

    terms: PyTree

    def __post_init__(self) -> None:
        self.terms = jax.tree.map_with_path(_as_part, self.terms, is_leaf=lambda t: t is None or _is_term(t))

    @property
    def parts(self) -> list[Term]:
        """The terms, in the order of the leaves."""
        return jax.tree.leaves(self.terms, is_leaf=_is_term)

    @property
    def convexity(self) -> Scalar:
        return functools.reduce(jnp.minimum, [term.convexity for term in self.parts])

    @property
    def nonconvex(self) -> bool:
        return any(term.nonconvex for term in self.parts)

    @property
    def has_value(self) -> bool:
        return all(term.has_value for term in self.parts)

    def _map(self, function: Any, *variables: PyTree) -> PyTree:
        return jax.tree.map(function, self.terms, *variables, is_leaf=_is_term)

    def value(self, x: PyTree) -> Array:
        return trees.total(self._map(lambda term, part: term.value(part), x))

    def apply_prox(self, v: PyTree, step: PyTree) -> PyTree:
        if is_leaf(step) and not jnp.ndim(step):
            return self._map(lambda term, part: term.apply_prox(part, step), v)
        return self._map(
            lambda term, part, steps: term.apply_prox(part, _step_for(term, part, steps)), v, step
        )

    def bind(self, x: PyTree) -> Self:
        return self.replace(terms=_bind_parts(self.terms, x, ()))

    def fit_metric(self, diagonal: PyTree) -> PyTree:
        """Never None: a part whose term takes only a scalar step gets its largest entry throughout."""
        return self._map(_fitted_or_uniform, diagonal)


def _bind_parts(terms: PyTree, x: PyTree, path: KeyPath) -> PyTree:
    """The bound terms in the containers of `x`, with none for a part that holds no array."""
    if not jax.tree.leaves(x):
        return x
    if isinstance(terms, Term):
        try:
            return terms.bind(x)
        except (TypeError, ValueError) as error:
            if path and type(error) in (TypeError, ValueError):
                error.args = (f"In the term for x{keystr(path)}: {error}",)
            raise
    matched = counterparts(terms, x)
    if matched is None:
        raise ValueError(
            f"{mismatch(terms, x, 'h', path)} Give one term, or None, for each part of x, so that `h` is a "
            "prefix of x. To add terms on one variable, write `h1 + h2`."
        )
    parts, structure = children(x)
    pairs = zip(matched, parts.items(), strict=True)
    return structure.unflatten([_bind_parts(term, part, (*path, key)) for term, (key, part) in pairs])


def _fitted_or_uniform(term: Term, diagonal: PyTree) -> PyTree:
    fitted = term.fit_metric(diagonal)
    if fitted is not None:
        return fitted
    largest = functools.reduce(jnp.maximum, [jnp.max(leaf, initial=0) for leaf in jax.tree.leaves(diagonal)])
    return jax.tree.map(lambda leaf: jnp.broadcast_to(largest, jnp.shape(leaf)), diagonal)


def _step_for(term: Term, part: PyTree, steps: PyTree) -> PyTree:
    """`steps`, or their common value if the term takes only a scalar step."""
    like = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, trees.real_dtype(part)), part)
    if jax.eval_shape(lambda diagonal: term.fit_metric(diagonal), like) is not None:
        return steps
    filled = (leaf[(0,) * leaf.ndim] for leaf in map(jnp.asarray, jax.tree.leaves(steps)) if leaf.size)
    return next(filled, jnp.ones((), trees.real_dtype(part)))


def _as_part(path: KeyPath, item: Any) -> Term:
    if item is None:
        return Zero()
    if isinstance(item, Term):
        return item
    label = named("h", path)
    if isinstance(item, type) and issubclass(item, Term):
        raise TypeError(f"{label} is the class {item.__name__}, not a term. Call it: `{item.__name__}(...)`.")
    advice = "Put None at each leaf that is free. " if path else ""
    raise TypeError(
        f"{label} must be a term from `jaxprox.prox`, None, or a pytree of those; got {type(item).__name__}. "
        f"{advice}Wrap your own proximal map in `prox.Custom`. If this is the start, write `x0=...`."
    )


def as_term(h: Any) -> Term:
    """One term for whatever `solve` accepts as `h`."""
    if callable(h) and not isinstance(h, Term | type) and isinstance(h, Node):
        raise TypeError(
            f"`h` must be a term from `jaxprox.prox`; got {type(h).__name__}. Add a loss to `f` instead."
        )
    return _as_part((), h) if h is None or isinstance(h, Term) or is_leaf(h) else Separable(h)
