"""A small problem in the form f(x) + g(Kx), with real vectors and dense matrices.

K stacks the identity on the matrices of all couplings, and g is the sum of h and their terms. So the first
*rows*, the entries of Kx, are x itself.
"""

from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.inputs.node import Node, static
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import median_size
from jaxprox.problem.coordinates import Coordinates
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

        def column(unit: Array) -> Array:
            pairs = zip(blocks[1:], couplings, strict=True)
            return jnp.concatenate(
                [unit[:0], *(b.coordinates.vector(c.forward(own.tree(unit))) for b, c in pairs)]
            )

        identity = jnp.eye(own.size, dtype=trees.real_dtype(x))
        dense = cls(problem, jax.vmap(column, out_axes=1)(identity), None, tuple(blocks))
        # At ones, since a quadratic that is written as a squared norm has no derivatives at zero.
        ones = jnp.ones(own.size, identity.dtype)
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

    def by_blocks(self, *vectors: Array) -> Iterator[Any]:
        """Each block, with its part of each of these vectors of rows. A scalar goes to every block."""
        sizes = [block.coordinates.size for block in self.blocks]
        parts = [lax.split(vector, sizes) if vector.ndim else [vector] * len(sizes) for vector in vectors]
        return zip(self.blocks, *parts, strict=True)

    def fitted(self, weights: Array) -> Array:
        """The nearest weights for the rows that g allows."""
        return jnp.concatenate([block.fitted(own) for block, own in self.by_blocks(weights)])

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

    def multiplier(self, y: Array, z: Array, penalties: Array) -> Array:
        """ŷ = y + P(z − p) for p = prox_{g/P}(z + y/P). It lies in ∂g(p)."""
        parts = self.by_blocks(y + penalties * z, penalties)
        return jnp.concatenate([block.multiplier(*own) for block, *own in parts])

    def linearised(self, y: Array, z: Array, penalties: Array) -> tuple[Map, Array]:
        """The product with J, a generalised Jacobian of `multiplier` in z, and the matrix KᵀJK."""
        maps: list[Callable[..., Array]] = []
        grams = []
        matrices = [None, *lax.split(self.matrix, [b.coordinates.size for b in self.blocks[1:]] or [0])]
        for (block, u, own), matrix in zip(
            self.by_blocks(y + penalties * z, penalties), matrices, strict=False
        ):
            jacobian = jax.linearize(lambda u, block=block, own=own: block.multiplier(u, own), u)[1]
            if block.term.separable and block.coordinates.is_real:
                diagonal = jacobian(own)
                maps.append(jax.tree_util.Partial(jnp.multiply, diagonal))
                grams.append(
                    jnp.diag(diagonal) if matrix is None else matrix.T @ (diagonal[:, None] * matrix)
                )
            else:
                maps.append(lambda v, jacobian=jacobian, own=own: jacobian(own * v))
                columns = jax.vmap(maps[-1])(jnp.eye(len(u), dtype=u.dtype) if matrix is None else matrix.T)
                grams.append(columns if matrix is None else columns @ matrix)

        def product(v: Array) -> Array:
            return jnp.concatenate(
                [own(part) for own, (_, part) in zip(maps, self.by_blocks(v), strict=True)]
            )

        return product, trees.total(grams)
