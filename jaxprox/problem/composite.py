"""A problem in the form f(x) + g(Kx), on real vectors.

K stacks the identity on the operators of all couplings, and g is the sum of h and their terms. So the first
*rows*, the entries of Kx, are x itself.
"""

import functools
from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.inputs.node import Node, static
from jaxprox.numerics import platform, trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import largest_size, median_size, sums
from jaxprox.problem.coordinates import Coordinates
from jaxprox.problem.modes import Map, symmetric_jacobian
from jaxprox.problem.problem import Problem
from jaxprox.tracing.staging import needs_positives


def _no_step(like: Array) -> Array:
    """A step with which a prox only projects on its domain."""
    return jnp.asarray(platform.range_of(like.dtype).tiny ** 0.75, like.dtype)


class Block(Node):
    """One term of g, as a function of the coordinates of its rows."""

    term: Any
    coordinates: Coordinates = static()

    def _pooled(self, weights: Array) -> PyTree | None:
        return self.term.fit_metric(self.coordinates.weight_tree(weights))

    def fitted(self, weights: Array) -> Array:
        """The nearest weights that the prox can take as its inverse steps."""
        pooled = self._pooled(weights)
        if pooled is None:
            return jnp.full_like(weights, median_size(weights))
        return self.coordinates.weight_vector(pooled)

    def steps(self, weights: Array) -> PyTree:
        """`fitted` weights, or their inverses, in the form in which the term takes them."""
        shared = jax.eval_shape(self._pooled, weights) is None
        return jnp.max(weights, initial=0) if shared else self.coordinates.weight_tree(weights)

    def prox(self, v: Array, steps: Array) -> Array:
        """The prox with these steps, or with one for all rows."""
        own = self.steps(steps) if steps.ndim else steps
        return self.coordinates.vector(self.term.apply_prox(self.coordinates.tree(v), own))

    def multiplier(self, u: Array, penalties: Array) -> Array:
        """The prox of the conjugate, with the `penalties` as its steps."""
        return self.coordinates.vector(self.term.multiplier(self.coordinates.tree(u), self.steps(penalties)))

    def jacobian(self, u: Array, penalties: Array) -> Map:
        """As `Composite.jacobian`."""
        linear = symmetric_jacobian(lambda u: self.multiplier(u, penalties), u, self.term)
        if self.term.separable and self.coordinates.is_real:
            return functools.partial(jnp.multiply, linear(penalties))
        return lambda v: linear(penalties * v)


class Composite(Node):
    """f(x) + g(Kx). K is the identity, unless a subclass has further rows.

    Attributes:
        problem: The problem that this stands for.
        blocks: h, and then the term of each coupling.
        quadratic: Whether steps take K as linear and f as quadratic, even if its form does not say so.
    """

    problem: Problem
    blocks: tuple[Block, ...]
    quadratic: bool = static()

    @property
    def coordinates(self) -> Coordinates:
        """The map between x as a pytree and as a vector."""
        return self.blocks[0].coordinates

    @property
    def as_written(self) -> Self:
        """The problem with the user's own f."""
        return self.replace(problem=self.problem.as_written)

    def gradient(self, x: Array) -> Array:
        """∇f(x). It is NaN outside the domain of f, even if its formula has a value there."""
        f, tree = self.problem.f, self.coordinates.tree(x)
        value, slope = f.evaluate(tree, f.image(tree))
        gradient = self.coordinates.vector(f.gradient_from(slope(), tree))
        return gradient if f.finite_everywhere else jnp.where(jnp.isfinite(value), gradient, jnp.nan)

    def forward(self, x: Array) -> Array:
        """Kx."""
        return x

    def adjoint(self, y: Array) -> Array:
        """Kᵀy."""
        return y

    @property
    def linear(self) -> bool:
        """Whether all rows are linear in x. If not, `forward` and `adjoint` use a Jacobian of the rows."""
        return self.problem.linear_rows

    def _rows(self, x: Array) -> Array:
        tree, pairs = self.coordinates.tree(x), zip(self.blocks[1:], self.problem.couplings, strict=True)
        return jnp.concatenate([block.coordinates.vector(own.forward(tree)) for block, own in pairs])

    def image(self, x: Array) -> Array:
        """The rows at a point: Kx, or the results of the functions c that it stands for.

        Newton's iterates may miss a bound of h at zero, beyond which a logarithm has no value. c is then
        continued in those entries by the odd reflection 2c(0) − c(|x|), with its derivatives at |x|.
        """
        if self.linear:
            return self.forward(x)
        if not needs_positives(self.problem.couplings):
            return jnp.concatenate([x, self._rows(x)])
        frozen, at = lax.stop_gradient((self, x))

        def reflection() -> tuple[Array, Array]:
            below = jnp.where(at < 0, -2 * largest_size(at), at)
            held = (at < 0) & (frozen.blocks[0].prox(below, _no_step(at)) >= 0)
            edge, mirrored = (frozen._rows(jnp.where(held, own, at)) for own in (0, -at))
            return jnp.where(held, -2 * at, 0), 2 * (edge - mirrored)

        rows = frozen._rows(at)
        move, shift = lax.cond(trees.all_finite(rows), lambda: trees.zeros_like((at, rows)), reflection)
        return jnp.concatenate([x, self._rows(x + move) + shift])

    def adjoint_at(self, x: Array, y: Array) -> Array:
        """Kᵀy, with the Jacobian at x."""
        return self.adjoint(y) if self.linear else jax.vjp(self.image, x)[1](y)[0]

    def augmented(self, x: Array, y: Array, penalties: Array) -> tuple[Array, Array]:
        """The augmented Lagrangian at x, up to a constant, and the sum of the moduli of its terms."""
        f, tree, rows = self.problem.f, self.coordinates.tree(x), self.image(x)
        estimate, z = (
            self.multiplier(y + penalties * rows, penalties),
            self.prox(rows + y / penalties, 1 / penalties),
        )
        own, of_g = f.evaluate(tree, f.image(tree))[0], self.value(z)
        of_y, terms = sums(
            estimate**2 / penalties / 2, jnp.abs(estimate) * (jnp.abs(rows) + jnp.abs(estimate) / penalties)
        )
        return own + of_g + of_y, jnp.abs(own) + jnp.abs(of_g) + terms

    def by_blocks(self, *vectors: Array) -> Iterator[Any]:
        """Each block, with its part of each of these vectors of rows. A scalar goes to every block."""
        sizes = [block.coordinates.size for block in self.blocks]
        parts = [lax.split(vector, sizes) if vector.ndim else [vector] * len(sizes) for vector in vectors]
        return zip(self.blocks, *parts, strict=True)

    def fitted(self, weights: Array) -> Array:
        """The nearest weights for the rows that g allows."""
        return jnp.concatenate([block.fitted(own) for block, own in self.by_blocks(weights)])

    def mixed(self, errors: Array, units: Array) -> Array:
        """The rounding errors of the rows after a prox. Unless it is separable, it spreads the largest.

        Rows are compared in the `units` in which that prox has equal steps.
        """
        parts = self.by_blocks(errors, units)
        return jnp.concatenate(
            [own if block.term.separable else unit * largest_size(own / unit) for block, own, unit in parts]
        )

    def prox(self, v: Array, steps: Array) -> Array:
        """The prox of g."""
        return jnp.concatenate([block.prox(*own) for block, *own in self.by_blocks(v, steps)])

    def projection(self, v: Array) -> Array:
        """The nearest point in the domain of g."""
        return self.prox(v, _no_step(v))

    def value(self, z: Array) -> Array:
        """g(z)."""
        return trees.total(
            [block.term.value(block.coordinates.tree(own)) for block, own in self.by_blocks(z)]
        )

    def multiplier(self, u: Array, penalties: Array) -> Array:
        """u − P·p for p = prox_{g/P}(u/P). It lies in ∂g(p). For u = y + P·Kx it is the next multiplier ŷ."""
        return jnp.concatenate([block.multiplier(*own) for block, *own in self.by_blocks(u, penalties)])

    def jacobian(self, u: Array, penalties: Array) -> Map:
        """The product with J, a generalised Jacobian of `multiplier` at u, times P. It is symmetric."""
        maps = [block.jacobian(*own) for block, *own in self.by_blocks(u, penalties)]

        def product(v: Array) -> Array:
            return jnp.concatenate(
                [own(part) for own, (_, part) in zip(maps, self.by_blocks(v), strict=True)]
            )

        return product
