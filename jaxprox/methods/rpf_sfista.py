"""The restarted, parameter-free, strongly convex FISTA."""

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.core import search, trees
from jaxprox.core.arrays import Scalar
from jaxprox.core.metric import Metric
from jaxprox.core.node import POSITIVE, scalar
from jaxprox.core.problem import Point, Problem
from jaxprox.core.restart import resolved
from jaxprox.core.search import Trial
from jaxprox.core.state import State
from jaxprox.methods.sfista import SFISTA, SFISTAState


class RPFSFISTA(SFISTA):
    """Strongly convex FISTA that lowers its guess of μ at each restart, `method="rpf_sfista"`.

    A cycle starts from x = v = x₀, A = 0 and τ = 1:

        La² = τ(A + a),   y = (Ax + av)/(A + a),   x⁺ = prox_{h/L}(y − ∇f(y)/L)
        A⁺ = A + a,   τ⁺ = τ + aμ/2,   v⁺ = (τv + aμx⁺/2 − aL(y − x⁺))/τ⁺

    A trial passes if f(x⁺) is at most (1 − χ)L‖x⁺ − y‖²/4 above the tangent at y. With ξ the best point of
    the cycle, it restarts from ξ when ‖ξ − x₀‖² < χA⁺L‖x⁺ − y‖². If F has the modulus μ̄ > 0, there is no
    restart once μ ≤ μ̄, and a certificate ε takes O(√(L/μ̄)·log(1/ε)·log(μ₀/μ̄)) steps. Reference: Sujanani
    and Monteiro, "Efficient parameter-free restarted accelerated gradient methods for convex and strongly
    convex optimization", 2024, section 2.1. The defaults are those of its section 4, but for the first L.

    Args:
        lipschitz: A known Lipschitz constant L̄. There is then no search, and L = 2L̄/(1 − χ).
        initial_lipschitz: The first L. Default: a hundredth of a secant. The paper's experiments use 10.
        increase: The factor β on L after a rejected trial.
        decrease: The factor on L at a restart. The paper's theory allows 0.25 to 1.
        mu_decrease: The factor on μ at a restart. The paper's theory uses 0.5.
        chi: χ.
        initial_mu: μ₀. Default: the least L with which the first step would have passed.
        scaling: Whether to run in variables scaled to the curvature of f, as `Auto` does.

    Examples:
        >>> f = losses.LeastSquares([[1.0, 0.0], [0.0, 2.0]], [3.0, 4.0])
        >>> jaxprox.solve(f, prox.L1(1.0), method="rpf_sfista").x.round(4).tolist()
        [2.0, 1.75]
    """

    initial_mu: Scalar | None = scalar(POSITIVE, default=None, kw_only=True)

    def begin(self, problem: Problem, state: State) -> SFISTAState:
        return self.first_cycle(problem, state, 0.0 if self.initial_mu is None else self.initial_mu)

    def renewed(self, problem: Problem, state: SFISTAState) -> SFISTAState:
        return super().renewed(problem, state).replace(mu=jnp.minimum(state.mu, state.lipschitz))

    def update(self, problem: Problem, old: SFISTAState, new: SFISTAState, trial: Trial) -> SFISTAState:
        if self.initial_mu is None:  # the first step is the same for every μ
            ends = lax.stop_gradient((problem, old.metric, old.point, new.point))
            mu = lax.cond(old.num_steps == 0, lambda: 2 * _curvature(*ends) / (1 - self.chi), lambda: old.mu)
            new = new.replace(mu=mu)
        return self.advance(problem, old, new, trial)[0]


def _curvature(problem: Problem, metric: Metric, start: Point, end: Point) -> Array:
    """2(f(end) − its tangent at start)/‖end − start‖², from the slopes if the values cannot show it."""
    f, at, step = problem.f, search.survey(problem, start, values=True), trees.sub(end, start)
    value, slope_of = f.evaluate(end.x, end.image)
    rise = f.pair(trees.sub(slope_of(), at.slope), step.x, step.image) / 2
    if at.value is not None:
        tangent = at.value + f.pair(at.slope, step.x, step.image)
        rise = jnp.where(resolved(value, tangent), value - tangent, rise)
    curvature = 2 * rise / metric.squared_norm(step.x)
    return jnp.where((curvature > 0) & jnp.isfinite(curvature), curvature, 0)
