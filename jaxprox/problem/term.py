"""`Term`, with the terms that its arithmetic gives. They refer to each other, and so share a file."""

import functools
import math
import operator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import keystr

from jaxprox.inputs.node import Node, forwarded, nodes, scalar
from jaxprox.inputs.paths import KeyPath, children, counterparts, is_leaf, mismatch, named
from jaxprox.inputs.ranges import FINITE_NONNEGATIVE
from jaxprox.numerics import platform, trees
from jaxprox.numerics.dtypes import PyTree, Scalar, comparable
from jaxprox.problem.coupling import Coupling, require_convex
from jaxprox.problem.layout import Layout
from jaxprox.problem.links import Select
from jaxprox.problem.proximable import Proximable
from jaxprox.problem.sum_rules import Summand, Trait, composes, name_of, priority, refusal


class Term(Proximable):
    """A nonsmooth term h: a pytree whose parameters are its leaves.

    `h(x)` is its value, `h.prox(v, step)` its proximal map and `h.convexity` its modulus. For your own, use
    `Custom`, or write a subclass with `value` and `apply_prox`.

    Attributes:
        separable: Whether h is a sum over the entries of x. Each entry may then get its own step size.
    """

    traits: ClassVar[Trait] = Trait(0)
    __array_ufunc__: ClassVar[None] = None  # so that a NumPy scalar times a term reaches `__rmul__`

    def __mul__(self, factor: Scalar) -> "Term":
        """The term times a scalar that is zero or positive."""
        return Scaled(self, factor)

    def __add__(self, other: Any) -> "Term":
        """The sum. It has a prox if that is known exactly. Otherwise only a solve can use it."""
        if type(other) is int and other == 0:  # where Python's `sum` starts
            return self
        if not isinstance(other, Term):
            raise TypeError(
                f"Cannot add {name_of(self.summands())} and a {type(other).__name__}: only another prox term "
                "can be added. Pass a smooth term as `f`, as in `solve(f, h)`."
            )
        exact = None if needs_splitting((self, other)) else exact_sum(self, other)
        return exact or SplitSum((*self.addends(), *other.addends()))

    __rmul__ = __mul__
    __radd__ = __add__

    def summands(self) -> list[Summand]:
        """The terms that this one adds up, without their factors."""
        values = [getattr(self, field.name) for field in self._fields]
        uniform = jax.tree_util.all_leaves(values) and not any(getattr(value, "ndim", 0) for value in values)
        return [Summand(type(self).__name__, self.traits, uniform)]

    def absorb(self, guest: "Term", factor: Scalar | None = None) -> "Term | None":
        """factor·self + guest, if the form of this term gives the sum an exact prox."""
        return Sum(self, guest) if factor is None and composes(self.summands(), guest.summands()) else None

    def addends(self) -> tuple["Term", ...]:
        """The terms that stand for this one in a sum that has no prox."""
        return (self,)

    def split(self, x: PyTree) -> tuple["Term", list[Coupling]]:
        """The bound term as one that has a prox, plus terms g(Kx)."""
        return self, []


def needs_splitting(tree: PyTree) -> bool:
    """Whether some term or loss in this tree is one that a solve must split."""
    return any(getattr(node, "splits", False) for node in nodes(tree))


def exact_sum(a: Term, b: Term) -> Term | None:
    """a + b, if its prox is known exactly."""
    return a.absorb(b) or b.absorb(a)


class Zero(Term):
    """h = 0."""

    separable: ClassVar[bool] = True

    def value(self, x: PyTree) -> Array:
        return jnp.zeros((), trees.real_dtype(x))

    def apply_prox(self, v: PyTree, step: PyTree) -> PyTree:
        return v

    def absorb(self, guest: Term, factor: Scalar | None = None) -> Term:
        return guest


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

    @property
    def separable(self) -> bool:  # type: ignore[override]
        return all(term.separable for term in self.parts)

    def can_pack(self, layout: Layout, x: PyTree) -> bool:
        return False

    def _map(self, function: Any, *variables: PyTree) -> PyTree:
        return jax.tree.map(function, self.terms, *variables, is_leaf=_is_term)

    def value(self, x: PyTree) -> Array:
        return trees.total(self._map(lambda term, part: term.value(part), x))

    def _with_steps(self, function: Any, v: PyTree, step: PyTree) -> PyTree:
        if is_leaf(step) and not jnp.ndim(step):
            return self._map(lambda term, part: function(term, part, step), v)
        return self._map(
            lambda term, part, steps: function(term, part, _step_for(term, part, steps)), v, step
        )

    def apply_prox(self, v: PyTree, step: PyTree) -> PyTree:
        return self._with_steps(lambda term, *given: term.apply_prox(*given), v, step)

    def multiplier(self, u: PyTree, penalty: PyTree) -> PyTree:
        return self._with_steps(lambda term, *given: term.multiplier(*given), u, penalty)

    def bind(self, x: PyTree) -> Self:
        return self.replace(terms=_bind_parts(self.terms, x, ()))

    def fit_metric(self, diagonal: PyTree) -> PyTree:
        """Never None: a part whose term takes only a scalar step gets its largest entry throughout."""
        return self._map(_fitted_or_uniform, diagonal)

    def is_empty(self, x: PyTree) -> Array | bool:
        return functools.reduce(operator.or_, jax.tree.leaves(self._map(lambda t, part: t.is_empty(part), x)))

    def absorb(self, guest: Term, factor: Scalar | None = None) -> Term | None:
        same = isinstance(guest, Separable) and _prefix(self) == _prefix(guest)
        return Separable(self._map(operator.add, guest.terms)) if same and factor is None else None  # type: ignore[attr-defined]

    def split(self, x: PyTree) -> tuple[Term, list[Coupling]]:
        leaves, structure = jax.tree.flatten(x)
        couplings: list[Coupling] = []

        def exact_part(term: Term, part: PyTree, places: PyTree) -> Term:
            exact, own = term.split(part)
            select = Select(tuple(jax.tree.leaves(places)), jax.tree.structure(part))
            couplings.extend(coupling.behind(select) for coupling in own)
            return exact

        return self.replace(
            terms=self._map(exact_part, x, jax.tree.unflatten(structure, range(len(leaves))))
        ), couplings


def _prefix(term: Separable) -> Any:
    return jax.tree.structure(term.terms, _is_term)


def is_zero(term: Term) -> bool:
    """Whether the term is known to be zero."""
    return all(map(is_zero, term.parts)) if isinstance(term, Separable) else isinstance(term, Zero)


def term_of_leaf(h: Term, structure: Any, place: int) -> tuple[Term, Any]:
    """The term of a bound `h` that acts on this leaf of x, and the structure of all that it acts on."""
    places = structure.unflatten(range(structure.num_leaves))
    while isinstance(h, Separable):
        pairs = zip(h.parts, _prefix(h).flatten_up_to(places), strict=True)
        h, places = next((term, part) for term, part in pairs if place in jax.tree.leaves(part))
    return h, jax.tree.structure(places)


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


class Transform(Term):
    """A term built on another. `term` may be anything that `solve` accepts as `h`."""

    term: Term

    convexity = forwarded("term.convexity")
    nonconvex = forwarded("term.nonconvex")
    has_value = forwarded("term.has_value")

    def __post_init__(self) -> None:
        try:
            self.term = as_term(self.term)
        except TypeError as error:
            raise TypeError(f"{type(self).__name__}: {str(error).replace('`h`', '`term`')}") from None
        super().__post_init__()

    def bind(self, x: PyTree) -> Self:
        return super().bind(x).replace(term=self.term.bind(x))

    def fit_metric(self, diagonal: PyTree) -> PyTree | None:
        return self.term.fit_metric(diagonal)

    def pool(self, score: Array) -> Array:
        return self.term.pool(score)

    def restrict(self, rows: Array, x: Array) -> Self:
        return super().restrict(rows, x).replace(term=self.term.restrict(rows, x))


class Scaled(Transform):
    """factor·h(x), also written `factor * h`.

    Args:
        term: The term h.
        factor: A finite scalar, zero or positive. A factor of zero keeps the constraints of h.

    Examples:
        >>> from jaxprox import prox
        >>> prox.Scaled(prox.L1(1.0), 2.0).prox([3.0, 1.0]).tolist()
        [1.0, 0.0]
    """

    factor: Scalar = scalar(FINITE_NONNEGATIVE)

    separable = forwarded("term.separable")
    can_pack = forwarded("term.can_pack")
    is_empty = forwarded("term.is_empty")

    @property
    def convexity(self) -> Scalar:
        if self.nonconvex:
            return self.term.convexity
        factor, modulus = comparable(self.factor, self.term.convexity)
        return factor * modulus

    def value(self, x: PyTree) -> Array:
        value = self.term.value(x)
        outside = jnp.isinf(value)
        return jnp.where(outside, value, trees.times(self.factor, jnp.where(outside, 0, value)))

    def apply_prox(self, v: PyTree, step: PyTree) -> PyTree:
        return self.term.apply_prox(v, trees.scale(self.factor, step))

    def is_sparse(self, x: PyTree) -> bool:
        return self.term.is_sparse(x)

    def least_subgradient(self, x: Array, gradient: Array) -> Array:
        # A factor of zero leaves the normal cone of the domain, and so does one far below rounding.
        negligible = trees.epsilon(x) ** 2 * jnp.max(jnp.abs(gradient)) + platform.range_of(x.dtype).tiny
        factor = jnp.asarray(self.factor).astype(negligible.dtype)
        factor = jnp.where(factor > 0, factor, negligible).astype(x.dtype)
        return factor * self.term.least_subgradient(x, gradient / factor)

    def summands(self) -> list[Summand]:
        return self.term.summands()

    def absorb(self, guest: Term, factor: Scalar | None = None) -> Term | None:
        total = self.factor if factor is None else math.prod(comparable(factor, self.factor))
        return self.term.absorb(guest, total) or super().absorb(guest, factor)

    def split(self, x: PyTree) -> tuple[Term, list[Coupling]]:
        exact, couplings = self.term.split(x)
        scaled = [coupling.replace(term=coupling.term * self.factor) for coupling in couplings]
        return exact if scaled and is_zero(exact) else self.replace(term=exact), scaled


class Sum(Term):
    """first + second, where the prox is that of `first` followed by that of `second`. Made by `+`."""

    first: Term
    second: Term

    @property
    def convexity(self) -> Scalar:
        return jnp.asarray(self.first.convexity, float) + jnp.asarray(self.second.convexity, float)

    @property
    def nonconvex(self) -> bool:
        return self.first.nonconvex or self.second.nonconvex

    @property
    def separable(self) -> bool:  # type: ignore[override]
        return self.first.separable and self.second.separable

    def can_pack(self, layout: Layout, x: PyTree) -> bool:
        return self.first.can_pack(layout, x) and self.second.can_pack(layout, x)

    def bind(self, x: PyTree) -> Self:
        return self.replace(first=self.first.bind(x), second=self.second.bind(x))

    def value(self, x: PyTree) -> Array:
        return self.first.value(x) + self.second.value(x)

    def apply_prox(self, v: PyTree, step: PyTree) -> PyTree:
        return self.second.apply_prox(self.first.apply_prox(v, step), step)

    def fit_metric(self, diagonal: PyTree) -> PyTree | None:
        fitted = self.first.fit_metric(diagonal)
        return None if fitted is None else self.second.fit_metric(fitted)

    def is_empty(self, x: PyTree) -> Array | bool:
        if not any(summand.traits & Trait.CLIPS for summand in self.second.summands()):
            return self.first.is_empty(x) | self.second.is_empty(x)
        # If the domains meet, a clipped point of the first is still in it.
        clipped = self.apply_prox(trees.zeros_like(x), jnp.ones((), trees.real_dtype(x)))
        return self.value(clipped) == jnp.inf

    def is_sparse(self, x: PyTree) -> bool:
        return self.first.is_sparse(x) and self.second.is_sparse(x)

    def least_subgradient(self, x: Array, gradient: Array) -> Array:
        return self.second.least_subgradient(x, self.first.least_subgradient(x, gradient))

    def restrict(self, rows: Array, x: Array) -> Self:
        return self.replace(first=self.first.restrict(rows, x), second=self.second.restrict(rows, x))

    def pool(self, score: Array) -> Array:
        return self.second.pool(self.first.pool(score))

    def summands(self) -> list[Summand]:
        return self.first.summands() + self.second.summands()

    def absorb(self, guest: Term, factor: Scalar | None = None) -> Term | None:
        if factor is not None or composes(self.summands(), guest.summands()):
            return super().absorb(guest, factor)
        for outer, part in ((self.first, self.second), (self.second, self.first)):
            if (inner := exact_sum(part, guest)) is not None and composes(outer.summands(), inner.summands()):
                return Sum(outer, inner)
        return None

    def __repr__(self) -> str:
        return f"{self.first!r} + {self.second!r}"


class WithoutProx(Term):
    """A term that only a solve can use. It writes `split` in place of `apply_prox`."""

    splits: ClassVar[bool] = True

    def apply_prox(self, v: PyTree, step: PyTree) -> PyTree:
        raise refusal(self.summands())


def _ranked(terms: list[Term]) -> list[Term]:
    """The terms, with the one to keep exact first. One that is not convex cannot be split at all."""
    return sorted(terms, key=lambda term: (not term.is_convex, *priority(term.summands())), reverse=True)


class SplitSum(WithoutProx):
    """A sum whose prox is not known. A solve keeps one part exact, and splits the others off. Made by `+`."""

    parts: tuple[Term, ...]

    @property
    def convexity(self) -> Scalar:
        return sum(comparable(*(part.convexity for part in self.parts)))

    @property
    def nonconvex(self) -> bool:
        return any(part.nonconvex for part in self.parts)

    @property
    def has_value(self) -> bool:
        return all(part.has_value for part in self.parts)

    def summands(self) -> list[Summand]:
        return [summand for part in self.parts for summand in part.summands()]

    def addends(self) -> tuple[Term, ...]:
        return self.parts

    def value(self, x: PyTree) -> Array:
        return trees.total([part.value(x) for part in self.parts])

    def bind(self, x: PyTree) -> Self:
        """Also joins to the part that will be kept exact every other that leaves it a prox."""
        kept, *others = _ranked([part for part in self.parts if not needs_splitting(part)]) or [Zero()]
        apart = []
        for other in others:
            joined = exact_sum(kept, other)
            if joined is not None and len(joined.addends()) == 1:
                kept = joined
            else:
                apart.append(other)
        parts = kept, *apart, *filter(needs_splitting, self.parts)
        return self.replace(parts=tuple(part.bind(x) for part in parts))

    def split(self, x: PyTree) -> tuple[Term, list[Coupling]]:
        pieces = [part.split(x) for part in self.parts]
        kept, *others = _ranked([exact for exact, _ in pieces if not is_zero(exact)]) or [pieces[0][0]]
        return kept, [coupling for _, own in pieces for coupling in own] + [*map(split_off, others)]

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))


def split_off(term: Term) -> Coupling:
    """A bound term that has a prox, as g(Kx) for the identity K."""
    require_convex(term)
    return Coupling(term, rowwise=all(summand.traits & Trait.CLIPS for summand in term.summands()))
