"""A small problem in the form f(x) + g(Kx), with real vectors and dense matrices.

K stacks the identity on the matrices of all couplings, and g is the sum of h and their terms. So the first
*rows*, the entries of Kx, are x itself.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.inputs.node import Node, static
from jaxprox.linops.dense import DenseMatrix
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import largest_size, median_size
from jaxprox.problem.coordinates import Coordinates
from jaxprox.problem.coupling import Coupling
from jaxprox.problem.links import Apply
from jaxprox.problem.problem import Problem

Map = Callable[[Array], Array]

_MOST_ENTRIES = 2**29  # of K: 2 GB in float32, and a step needs several such matrices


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
        """As `DenseProblem.jacobian`."""
        linear = jax.linearize(lambda u: self.multiplier(u, penalties), u)[1]
        if self.term.separable and self.coordinates.is_real:
            return functools.partial(jnp.multiply, linear(penalties))
        return lambda v: linear(penalties * v)


def _matrix_of(coupling: Coupling, columns: Coordinates, rows: Coordinates, real: Any) -> Array:
    """The K of a coupling: as it is stored, or else from its products with the unit vectors."""
    match coupling.links:
        case (Apply(operator=DenseMatrix(targets=()) as stored),) if columns.is_real and rows.is_real:
            return jnp.asarray(stored.values).astype(real)
    units = jnp.eye(columns.size, dtype=real)
    return jax.vmap(lambda unit: rows.vector(coupling.forward(columns.tree(unit))), out_axes=1)(units)


class DenseProblem(Node):
    """f(x) + g(Kx).

    Attributes:
        problem: The problem that this stands for.
        matrix: K below its identity.
        constant_hessian: ∇²f, if f is quadratic.
        blocks: h, and then the term of each coupling.
    """

    problem: Problem
    matrix: Array
    constant_hessian: Array | None
    blocks: tuple[Block, ...]

    @classmethod
    def of(cls, problem: Problem, x: PyTree) -> Self:
        """The dense form of a bound problem whose terms without a prox have been split off."""
        own, couplings = Coordinates.of(x), problem.couplings
        blocks = [Block(problem.h, own), *(Block(c.term, Coordinates.of(c.forward(x))) for c in couplings)]
        rows = sum(block.coordinates.size for block in blocks)
        if rows * own.size > _MOST_ENTRIES:
            raise ValueError(
                f"With {own.size} variables and {rows - own.size} rows, this problem is too large for dense "
                'matrices. Use `method="auto"`.'
            )

        real = trees.real_dtype(x)
        pairs = zip(blocks[1:], couplings, strict=True)
        matrices = [
            jnp.zeros((0, own.size), real),
            *(_matrix_of(c, own, b.coordinates, real) for b, c in pairs),
        ]
        dense = cls(problem, jnp.concatenate(matrices), None, tuple(blocks))
        # At ones, since a quadratic that is written as a squared norm has no derivatives at zero.
        ones = jnp.ones(own.size, real)
        return dense.replace(constant_hessian=dense.hessian(ones)) if problem.f.quadratic else dense

    @property
    def coordinates(self) -> Coordinates:
        """The map between x as a pytree and as a vector."""
        return self.blocks[0].coordinates

    @property
    def as_written(self) -> Self:
        """The problem with the user's own f."""
        return self.replace(problem=self.problem.as_written)

    @property
    def magnitudes(self) -> Self:
        """The problem with |K| for K."""
        return self.replace(matrix=jnp.abs(self.matrix))

    @property
    def squares(self) -> Self:
        """The problem with the squares of the entries of K."""
        return self.replace(matrix=self.matrix**2)

    def gradient(self, x: Array) -> Array:
        """∇f(x). It is NaN outside the domain of f, even if its formula has a value there."""
        f, tree = self.problem.f, self.coordinates.tree(x)
        value, slope = f.evaluate(tree, f.image(tree))
        gradient = self.coordinates.vector(f.gradient_from(slope(), tree))
        return gradient if f.finite_everywhere else jnp.where(jnp.isfinite(value), gradient, jnp.nan)

    def hessian(self, x: Array) -> Array:
        """∇²f(x). Reverse mode serves functions with a `custom_vjp` too."""
        return jax.jacrev(self.gradient)(x) if self.constant_hessian is None else self.constant_hessian

    def forward(self, x: Array) -> Array:
        """Kx."""
        return jnp.concatenate([x, self.matrix @ x])

    def adjoint(self, y: Array) -> Array:
        """Kᵀy."""
        own, others = lax.split(y, self.matrix.shape[::-1])
        return own + others @ self.matrix

    def row_units(self, units: Array) -> Array:
        """The size of each row if x has these `units`. A row of zeros gets the least, to hide no miss."""
        sizes = self.magnitudes.forward(units)
        return jnp.where(sizes > 0, sizes, 1 / largest_size(jnp.where(sizes > 0, 1 / sizes, 0)))

    def by_blocks(self, *vectors: Array) -> Iterator[Any]:
        """Each block, with its part of each of these vectors of rows. A scalar goes to every block."""
        sizes = [block.coordinates.size for block in self.blocks]
        parts = [lax.split(vector, sizes) if vector.ndim else [vector] * len(sizes) for vector in vectors]
        return zip(self.blocks, *parts, strict=True)

    def fitted(self, weights: Array) -> Array:
        """The nearest weights for the rows that g allows."""
        return jnp.concatenate([block.fitted(own) for block, own in self.by_blocks(weights)])

    def mixed(self, errors: Array) -> Array:
        """The rounding errors of the rows after a prox, which spreads the largest unless it is separable."""
        parts = self.by_blocks(errors)
        return jnp.concatenate([own if b.term.separable else 0 * own + largest_size(own) for b, own in parts])

    def prox(self, v: Array, steps: Array) -> Array:
        """The prox of g."""
        return jnp.concatenate([block.prox(*own) for block, *own in self.by_blocks(v, steps)])

    def projection(self, v: Array) -> Array:
        """The nearest point in the domain of g."""
        return self.prox(v, jnp.asarray(jnp.finfo(v.dtype).tiny ** 0.75, v.dtype))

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

    def gram(self, u: Array, penalties: Array) -> Array:
        """KᵀJK, for the J of `jacobian`."""
        (own, *others), width = self.by_blocks(u, penalties), self.coordinates.size
        total = jax.vmap(own[0].jacobian(*own[1:]))(jnp.eye(width, dtype=u.dtype))
        matrices = lax.split(self.matrix, [block.coordinates.size for block, *_ in others] or [0])
        for (block, *at), matrix in zip(others, matrices, strict=False):
            total += jax.vmap(block.jacobian(*at))(matrix.T) @ matrix
        return total
