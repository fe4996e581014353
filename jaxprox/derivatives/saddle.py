"""A split problem as a saddle point of its Lagrangian, so that the implicit derivative applies to it.

The pair (x, y) is the fixed point of x = prox_{γh}(x − γ(∇f(x) + ΣKᵀy)) and y = prox_{Pg*}(y + PKx).
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.derivatives import implicit
from jaxprox.derivatives.modes import jvp_of_moving
from jaxprox.derivatives.preconditioner import Preconditioner, SaddleCentring
from jaxprox.inputs.node import forwarded, static
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, full_precision
from jaxprox.problem.coupling import Coupling
from jaxprox.problem.loss import Loss
from jaxprox.problem.problem import Point, Problem, gradient_of
from jaxprox.problem.smooth import Evaluation
from jaxprox.problem.term import Term
from jaxprox.scaling.metric import fitted_metric
from jaxprox.splitting.augmented import adjoint_sum, over_rows
from jaxprox.splitting.scales import Scales, spread_over_rows


class Lagrangian(Loss):
    """f(x) + Σ⟨y, Kx⟩ as a function of the pair (x, y). If `pinned`, the gradient includes `f.gauge`."""

    f: Loss
    couplings: tuple[Coupling, ...]
    pinned: bool = static()

    def evaluate(self, pair: PyTree, image: None) -> Evaluation:
        (x, ys), f = pair, self.f
        value, slope_of = f.evaluate(x, f.image(x))
        images = tuple(coupling.forward(x) for coupling in self.couplings)

        def gradient() -> PyTree:
            in_x = trees.add(f.gradient_from(slope_of(), x), adjoint_sum(self.couplings, ys, x))
            pinned = self.pinned and f.gauge(x) is not None
            return trees.add(in_x, jax.grad(f.gauge)(x)) if pinned else in_x, images

        return value + trees.inner(ys, images), gradient


class _Proxes(Term):
    """h(x) + Σ g*(y), of which only the prox is defined. Its step is a tree like the pair."""

    h: Term
    terms: tuple[Any, ...]

    nonconvex = forwarded("h.nonconvex")

    def apply_prox(self, v: PyTree, step: PyTree) -> PyTree:
        steps = map(_as_taken, self.terms, step[1])
        duals = tuple(term.multiplier(u, own) for term, u, own in zip(self.terms, v[1], steps, strict=True))
        return self.h.apply_prox(v[0], _as_taken(self.h, step[0])), duals


def _as_taken(term: Any, steps: PyTree) -> PyTree:
    """The steps, or their common value if the term takes only a scalar."""
    takes_each = not term.nonconvex and jax.eval_shape(lambda own: term.fit_metric(own), steps) is not None
    return steps if takes_each else trees.flatten(steps)[0][0]


def saddle_problem(problem: Problem) -> Problem:
    """The problem in the pair (x, y), for a split problem."""

    def lagrangian(f: Loss) -> Loss:
        return Lagrangian(f, problem.couplings, problem.has_gauge)

    h = _Proxes(problem.h, tuple(coupling.term for coupling in problem.couplings))
    written = None if problem.written is None else lagrangian(problem.written)
    return problem.replace(f=lagrangian(problem.f), h=h, written=written, couplings=())


def saddle_preconditioner(problem: Problem, scales: Scales, rho: Array, x: PyTree) -> Preconditioner:
    """The preconditioner of the pair (x, y), given the penalty ρ of each coupling."""
    problem, whole = lax.stop_gradient(problem), scales.metric(rho)
    metric = fitted_metric(problem, whole)
    diagonal = metric.diagonal
    if diagonal is None:
        diagonal = jax.tree.map(
            lambda leaf: jnp.full_like(leaf, trees.largest(whole.diagonal)), whole.diagonal
        )
    pairs = zip(scales.penalties(rho), problem.couplings, strict=True)
    penalties = tuple(spread_over_rows(own, coupling, x) for own, coupling in pairs)
    return Preconditioner(
        (jax.tree.map(jnp.reciprocal, diagonal), penalties), SaddleCentring(metric.replace(diagonal=None))
    )


@jax.custom_jvp
def minimum(problem: Problem, pair: PyTree, solved: implicit.Solved) -> Array:
    """F at the saddle point `pair`, as a function of the split problem."""
    x = solved.x[0]
    return problem.objective(Point(x, problem.f.image(x)))


@functools.partial(minimum.defjvp, symbolic_zeros=True)
@full_precision()
def _minimum_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> PyTree:
    problem, pair, solved = primals
    precond, pair = solved.precond, trees.with_derivatives(solved.x, pair)
    gradient, images = gradient_of(saddle_problem(problem), pair)
    # The subgradients of the solve put each argument of a prox on the piece that the solve has found.
    found = trees.add(precond.centred(solved.x), precond.times_steps(solved.subgradient))
    u = trees.with_derivatives(
        found, trees.sub(precond.centred(pair), precond.times_steps((gradient, images)))
    )
    gradient = precond.centring.metric.shear_dual(gradient, -1)

    def envelope(problem: Problem) -> Array:
        value = Lagrangian(problem.f, problem.couplings, False).evaluate(pair, None)[0]
        value += implicit.moved_value(problem.h, u[0], _as_taken(problem.h, precond.steps[0]), gradient)
        for coupling, own, penalty, y in zip(problem.couplings, u[1], precond.steps[1], pair[1], strict=True):
            step = _as_taken(coupling.term, jax.tree.map(jnp.reciprocal, penalty))
            value += implicit.moved_value(coupling.term, over_rows(own, penalty), step, trees.scale(-1, y))
        return value

    change = jvp_of_moving(envelope, problem, tangents[0])[1]
    return minimum(*primals), change * jnp.where(solved.sound, 1, jnp.nan).astype(change.dtype)
