"""A term g(Kx) that has no cheap prox, in the form in which a solve splits it off."""

import itertools
from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.inputs.node import Node, static
from jaxprox.inputs.ranges import Range, Rule
from jaxprox.numerics import platform, trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.links import Link, Select
from jaxprox.problem.proximable import Proximable
from jaxprox.problem.smooth import Curvature

_CONVEX = Range(lambda modulus: modulus >= 0, "convex")


def require_convex(term: Proximable) -> None:
    """Raises an error unless the term can be split off."""
    if not term.is_convex:
        raise ValueError(
            f"{type(term).__name__} is not convex, and would have to be split from x, which is sound only "
            "for a convex term. A solve can keep one nonconvex term, if it acts on x itself. Use a convex "
            "penalty here, or write the joint prox with `Custom`."
        )


class Coupling(Node):
    """g(Kx), for a bound convex term g. K applies the `links` in turn, and is the identity without any.

    Unless it is `linear`, Kx stands for the result of a smooth function, and K for its Jacobian at x.

    Attributes:
        term: g.
        links: K.
        cached: Whether Kx costs enough to be kept with each point.
        finite: Whether g is known to be finite everywhere.
        rowwise: Whether g is a constraint on each row, whose violation is then tested row by row.
        reported: If it belongs to an entry of `sol.dual`, the links up to the K of that entry.
        shares_dual: Whether that entry is the same as for the coupling before.
    """

    term: Any
    links: tuple[Link, ...] = ()
    cached: bool = static(default=False)
    finite: bool = static(default=False)
    rowwise: bool = static(default=False)
    reported: int | None = static(default=None)
    shares_dual: bool = static(default=False)

    def rules(self) -> Iterator[Rule]:
        yield Rule("term", _CONVEX, (self.term.convexity,))

    @property
    def linear(self) -> bool:
        """Whether Kx is linear in x."""
        return all(link.linear for link in self.links)

    def behind(self, *links: Link) -> Self:
        """This term of the result of further links."""
        reported = None if self.reported is None else self.reported + len(links)
        return self.replace(links=(*links, *self.links), reported=reported)

    def reads(self, place: int) -> bool:
        """Whether it may depend on this leaf of x."""
        return not (self.links and isinstance(self.links[0], Select)) or place in self.links[0].places

    def _stages(self, x: PyTree) -> list[PyTree]:
        """x, and the result of each link. Those that only give their shapes are never computed."""
        return list(itertools.accumulate(self.links, lambda x, link: link.forward(x), initial=x))

    def forward(self, x: PyTree) -> PyTree:
        """Kx."""
        return self._stages(x)[-1]

    def adjoint(self, y: PyTree, x: PyTree, depth: int = 0) -> PyTree:
        """Kᵀy, without the first `depth` links."""
        for link, like in reversed(list(zip(self.links, self._stages(x), strict=False))[depth:]):
            y = link.adjoint(y, like)
        return y

    def row_sums(self, weights: PyTree, x: PyTree, power: int = 2) -> PyTree:
        """Σⱼ |Kᵢⱼ|ᵖ·weightsⱼ, as far as `Link.row_sums` knows it."""
        for link, like in zip(self.links, self._stages(x), strict=False):
            weights = link.row_sums(weights, like, power)
        return weights

    def column_sums(self, weights: PyTree, x: PyTree, power: int = 2) -> PyTree:
        """The same for Kᵀ."""
        for link, like in reversed(list(zip(self.links, self._stages(x), strict=False))):
            weights = link.column_sums(weights, like, power)
        return weights

    def curvature(self, weights: PyTree, x: PyTree) -> Curvature:
        """That of ½ Σ weightsᵢ·|Kx|ᵢ²."""
        return Curvature(self.column_sums(weights, x))

    def natural_weights(self, image: PyTree) -> PyTree | None:
        """A penalty for each row that suits g at this Kx, if g knows one."""
        return None

    def centred(self, z: PyTree) -> PyTree:
        """z less the point from which g measures it."""
        return z

    def components(self, sizes: PyTree) -> Array | None:
        """The sums of a real tree like z over the sets of rows that must each be accurate, if any."""
        return trees.flatten(sizes)[0] if self.rowwise else None

    def value(self, x: PyTree) -> Array:
        """g(Kx), or g at the nearest point of its domain."""
        image = self.forward(x)
        value = self.term.value(image)
        if self.finite:
            return value
        step = jnp.asarray(platform.range_of(value.dtype).tiny ** 0.5, value.dtype)
        nearest = lax.stop_gradient(self.term.apply_prox(image, step))
        return jnp.where(value == jnp.inf, self.term.value(trees.with_derivatives(nearest, image)), value)


def reported_multipliers(
    couplings: tuple[Coupling, ...], ys: tuple[PyTree, ...], x: PyTree
) -> tuple[Any, ...]:
    """`sol.dual`, from the multiplier of each coupling."""
    found: list[PyTree] = []
    for coupling, y in zip(couplings, ys, strict=True):
        if coupling.reported is not None:
            own = coupling.adjoint(y, x, coupling.reported)
            found.append(jax.tree.map(jnp.add, found.pop(), own) if coupling.shares_dual else own)
    return tuple(found)
