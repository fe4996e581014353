"""A small problem in the form f(x) + g(Kx) of `Composite`, with dense matrices."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.linops.dense import DenseMatrix
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import largest_size
from jaxprox.problem.composite import Block, Composite
from jaxprox.problem.coordinates import Coordinates
from jaxprox.problem.coupling import Coupling
from jaxprox.problem.links import Apply
from jaxprox.problem.problem import Problem

_MOST_ENTRIES = 2**29  # of K: 2 GB in float32, and a step needs several such matrices


def _matrix_of(coupling: Coupling, columns: Coordinates, rows: Coordinates, real: Any) -> Array:
    """The K of a coupling: as it is stored, or else from its products with the unit vectors."""
    match coupling.links:
        case (Apply(operator=DenseMatrix(targets=()) as stored),) if columns.is_real and rows.is_real:
            return jnp.asarray(stored.values).astype(real)
    units = jnp.eye(columns.size, dtype=real)
    return jax.vmap(lambda unit: rows.vector(coupling.forward(columns.tree(unit))), out_axes=1)(units)


class DenseProblem(Composite):
    """f(x) + g(Kx), where K is stored.

    Attributes:
        matrix: K below its identity. For nonlinear rows it is their Jacobian at the point given to `at`.
        constant_hessian: ∇²f, if the problem is `quadratic`.
    """

    matrix: Array
    constant_hessian: Array | None

    @classmethod
    def of(cls, problem: Problem, x: PyTree) -> Self:
        """The dense form of a bound problem whose terms without a prox have been split off."""
        own, couplings = Coordinates.of(x), problem.couplings
        blocks = Block(problem.h, own), *(Block(c.term, Coordinates.of(c.forward(x))) for c in couplings)
        rows = sum(block.coordinates.size for block in blocks)
        if rows * own.size > _MOST_ENTRIES:
            raise ValueError(
                f"With {own.size} variables and {rows - own.size} rows, this problem is too large for dense "
                'matrices. Use `method="auto"`.'
            )

        real = trees.real_dtype(x)
        if not problem.linear_rows:
            return cls(problem, blocks, False, jnp.zeros((rows - own.size, own.size), real), None)
        pairs = zip(blocks[1:], couplings, strict=True)
        matrices = [
            jnp.zeros((0, own.size), real),
            *(_matrix_of(c, own, b.coordinates, real) for b, c in pairs),
        ]
        dense = cls(problem, blocks, problem.f.quadratic, jnp.concatenate(matrices), None)
        # At ones, since a quadratic that is written as a squared norm has no derivatives at zero.
        ones = jnp.ones(own.size, real)
        return dense.replace(constant_hessian=dense.hessian(ones)) if problem.f.quadratic else dense

    def at(self, x: Array) -> Self:
        """The problem with the Jacobian of its rows at x."""
        return self if self.linear else self.replace(matrix=jax.jacrev(lambda x: self.image(x)[len(x) :])(x))

    @property
    def magnitudes(self) -> Self:
        """The problem with |K| for K."""
        return self.replace(matrix=jnp.abs(self.matrix))

    @property
    def squares(self) -> Self:
        """The problem with the squares of the entries of K."""
        return self.replace(matrix=self.matrix**2)

    def hessian(self, x: Array, y: Array | None = None) -> Array:
        """∇²f(x), plus the Hessians of the rows times y. Reverse mode serves a `custom_vjp` too."""
        if self.constant_hessian is not None:
            return self.constant_hessian
        if self.linear or y is None:
            return jax.jacrev(self.gradient)(x)
        return jax.jacrev(lambda x: self.gradient(x) + self.adjoint_at(x, y))(x)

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

    def gram(self, u: Array, penalties: Array) -> Array:
        """KᵀJK, for the J of `jacobian`."""
        (own, *others), width = self.by_blocks(u, penalties), self.coordinates.size
        total = jax.vmap(own[0].jacobian(*own[1:]))(jnp.eye(width, dtype=u.dtype))
        matrices = lax.split(self.matrix, [block.coordinates.size for block, *_ in others] or [0])
        for (block, *at), matrix in zip(others, matrices, strict=False):
            total += jax.vmap(block.jacobian(*at))(matrix.T) @ matrix
        return total
