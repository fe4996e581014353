"""A split problem as a saddle point of its Lagrangian, so that the implicit derivative applies to it.

The pair (x, y) is the fixed point of x = prox_{γh}(x − γ(∇f(x) + ΣKᵀy)) and y = prox_{Pg*}(y + PKx).
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.derivatives.preconditioner import Preconditioner, SaddleCentring
from jaxprox.inputs.node import forwarded, static
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.coupling import Coupling
from jaxprox.problem.loss import Loss
from jaxprox.problem.problem import Problem
from jaxprox.problem.smooth import Evaluation
from jaxprox.problem.term import Term
from jaxprox.scaling.metric import fitted_metric
from jaxprox.splitting.augmented import adjoint_sum
from jaxprox.splitting.scales import Scales, spread_over_rows


class Lagrangian(Loss):
    """f(x) + Σ⟨y, Kx⟩ as a function of the pair (x, y). If `pinned`, the gradient includes `f.gauge`."""

    f: Loss
    couplings: tuple[Coupling, ...]
    pinned: bool = static()

    @property
    def quadratic(self) -> bool:
        return self.f.quadratic and all(coupling.linear for coupling in self.couplings)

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

    def fit_metric(self, diagonal: PyTree) -> PyTree:
        return diagonal

    def apply_prox(self, v: PyTree, step: PyTree) -> PyTree:
        steps = map(as_taken, self.terms, step[1])
        duals = tuple(term.multiplier(u, own) for term, u, own in zip(self.terms, v[1], steps, strict=True))
        return self.h.apply_prox(v[0], as_taken(self.h, step[0])), duals


def as_taken(term: Any, steps: PyTree) -> PyTree:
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
