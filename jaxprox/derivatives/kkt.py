"""The linearised optimality conditions of a small problem, solved with the matrix of Newton's method.

With H = ∇²f, B = √P·K, and S for the Jacobian of the multiplier in the variable y/√P, they are

    Hx + Bᵀy = a,   y − S(y + Bx) = b.

The matrix of a Newton step is A = H + BᵀSB. Eliminating x leaves a system in y, whose matrix I − S + SBA⁻¹BᵀS
is symmetric, and near the identity unless the active rows are nearly dependent. Conjugate gradients solve it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.derivatives.accuracy import CONSISTENT, error_after
from jaxprox.linalg import cholesky
from jaxprox.linalg.conjugate_gradients import conjugate_gradients
from jaxprox.linalg.krylov import Limits
from jaxprox.numerics import trees
from jaxprox.numerics.reductions import norms
from jaxprox.numerics.rounding import PROX_ROUNDINGS
from jaxprox.problem.dense import DenseProblem
from jaxprox.problem.modes import Map

Pair = tuple[Array, Array]

_STEPS_PER_ROW, _SMALL = 4, 10  # rounding can need several times the steps of theory
_LEAST_GAIN = 0.7  # refinement goes on while each correction is below this share of the last


class _Factorised(NamedTuple):
    """The system with S taken at one argument. `jacobian` is the product with √P·S·√P."""

    dense: DenseProblem
    hessian: Array
    roots: Array
    jacobian: Map
    factor: Array
    damping: None = None

    def rows(self, x: Array) -> Array:
        """Bx."""
        return self.roots * self.dense.forward(x)

    def columns(self, y: Array) -> Array:
        """Bᵀy."""
        return self.dense.adjoint(self.roots * y)

    def held(self, y: Array) -> Array:
        """Sy."""
        return self.jacobian(y / self.roots) / self.roots

    def symmetric(self, y: Array) -> Array:
        """The product with the matrix of the system in y."""
        held = self.held(y)
        return y - held + self.held(self.rows(cholesky.solve(self.factor, self.columns(held))))

    def solved(self, a: Array, b: Array, enough: Array) -> Pair:
        """One solve with the factor of A. Its rounding errors are left to iterative refinement."""
        a -= self.columns(b)
        right = b + self.held(self.rows(cholesky.solve(self.factor, a)))
        enough = jnp.maximum(enough, trees.epsilon(a) ** 0.5 * trees.norm(right))
        limits = Limits(enough, jnp.int32(_STEPS_PER_ROW * (len(a) + _SMALL)), jnp.zeros_like(enough))
        y = conjugate_gradients(self, right, limits, True).solution
        return cholesky.solve(self.factor, a - self.columns(self.held(y))), y


class _Refinement(NamedTuple):
    solution: Pair
    residual: Pair
    change: Array  # the size of the last correction
    size: Array
    left: Array  # the size of the residual
    going: Array


class System(NamedTuple):
    """The linear system at a solution.

    Attributes:
        dense: The problem.
        hessian: H.
        penalties: P.
        rho: The factor by which P exceeds the penalties that balance x and y.
        argument: y + P·Kx, where S is taken.
        released: The same with the rows that are near a kink set free.
        degenerate: Whether there are such rows.
    """

    dense: DenseProblem
    hessian: Array
    penalties: Array
    rho: float
    argument: Array
    released: Array
    degenerate: Array

    def _refined(self, system: _Factorised, units: Array, a: Array, b: Array) -> tuple[Pair, Array]:
        """The solution by iterative refinement, and its error, which is 0 if no residual is left."""
        epsilon, weight = trees.epsilon(a), self.rho**0.5

        def refine(last: _Refinement) -> _Refinement:
            dx, dy = system.solved(*last.residual, PROX_ROUNDINGS * epsilon * last.size / weight)
            x, y = trees.add(last.solution, (dx, dy))
            residual = a - system.hessian @ x - system.columns(y), b - y + system.held(y + system.rows(x))
            change, size, left = norms(
                (dx / units, weight * dy),
                (x / units, weight * y),
                (units * residual[0], weight * residual[1]),
            )
            going = (change > epsilon**0.5 * size) & (change < _LEAST_GAIN * last.change)
            return _Refinement((x, y), residual, change, size, left, going)

        first = trees.norm((units * a, weight * b))
        start = _Refinement(trees.zeros_like((a, b)), (a, b), first + jnp.inf, 0 * first, first, first > 0)
        end = lax.while_loop(lambda last: last.going, refine, start)
        return end.solution, jnp.where(
            end.left <= epsilon**CONSISTENT * first, 0, error_after(end.change, end.size)
        )

    @property
    def units(self) -> Array:
        """The unit of each variable that balances it with the multipliers."""
        return lax.rsqrt(self.dense.squares.adjoint(self.penalties) / self.rho)

    def solution(self, right: Pair, transposed: bool) -> tuple[Pair, Array]:
        """The solution of the system or of its transpose, and an estimate of its relative error.

        In reverse mode, a second pass tests that the output is unique, if there are degenerate rows. It
        releases them and solves again, which fails if a is outside the range of the matrix.
        """
        dense, roots, units, (a, b) = self.dense, jnp.sqrt(self.penalties), self.units, right
        passes = jnp.where(self.degenerate & transposed, 2, 1).astype(jnp.int32)

        def one_pass(count: Array, last: tuple[Pair, Array]) -> tuple[Pair, Array]:
            testing = count > 0
            u = jnp.where(testing, self.released, self.argument)
            matrix = self.hessian + dense.gram(u, self.penalties)
            factor = cholesky.factorise(matrix, jnp.where(jnp.diag(matrix) == 0, units**-2, 0))
            system = _Factorised(dense, self.hessian, roots, dense.jacobian(u, self.penalties), factor)
            # The transposed system is the same one, for the right side −Sb and the unknown b − Bx − y.
            own = -system.held(b) if transposed else b
            (x, y), error = self._refined(system, units, a, jnp.where(testing, 0, own))
            found = x, b - system.rows(x) - y if transposed else y
            return trees.where(testing, last[0], found), jnp.maximum(last[1], error)

        return lax.fori_loop(jnp.int32(0), passes, one_pass, (right, jnp.zeros((), a.dtype)))
