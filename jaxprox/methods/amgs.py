"""Nesterov's accelerated multistep gradient scheme."""

import jax.numpy as jnp
from jax import Array

from jaxprox.extend import LineSearch, Method, Moduli, Oracle, Parts, Point, Proposal, State, Step
from jaxprox.inputs.node import scalar, static
from jaxprox.inputs.ranges import ABOVE_ONE, FINITE, FRACTION, POSITIVE, Range
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import Scalar
from jaxprox.numerics.rounding import ROUNDINGS
from jaxprox.stepping.restart import Restart
from jaxprox.stepping.step import Gradient
from jaxprox.stepping.vertex import vertex_weight

_CONVEX = Range(
    lambda v: (v >= 0) & (v < jnp.inf), 'zero or positive (for a weakly convex f, use "acgm" or "sr2_fista")'
)


class AMGSState(State):
    """`vertex` is v and `s` is 1/A. `mean.x` is Σ aᵢ(∇f(xᵢ) − μ_f(xᵢ − x0))/A, where x0 is `start`."""

    vertex: Point
    start: Point
    mean: Point
    s: Array


class AMGS(Method[AMGSState]):
    """The accelerated multistep gradient scheme, `method="amgs"`. A step takes two gradients and two proxes.

    First μ_f is moved from f into h, so that μ = μ_f + μ_h is the modulus of h, and L is less by μ_f. Then

        La² = 2(A + a)(1 + μA),   y = (Ax + av)/(A + a),   x⁺ = prox_{h/L}(y − ∇f(y)/L)
        A⁺ = A + a,   v⁺ = prox_{A⁺h}(x0 − Σ aᵢ∇f(xᵢ))

    A trial passes if ⟨g, y − x⁺⟩ ≥ ‖g‖²/L, where g is the certificate at x⁺. With no restart,
    F(x_k) − F* ≤ ‖x0 − x*‖²/(2A_k), and A_k ≥ k²/(2L) for the largest L. `num_trials` leaves out the prox for
    v. Reference: Nesterov, "Gradient methods for minimizing composite objective function", 2007, as given by
    Florea and Vorobyov (see `ACGM`), Table 1. They do not state the acceptance test: it is recalled, and was
    not checked against Nesterov's text.

    Args:
        lipschitz: A known L, that of the whole f: a fixed step, with no search.
        initial_lipschitz: The first estimate for the search. Default: from a secant.
        mu_f: The convexity modulus of f, not negative. Default: what the loss declares, and at least −μ_h.
        mu_h: The convexity modulus of h. Default: what the term declares.
        increase: The factor on L after a rejected trial.
        decrease: The factor on L at the start of each step.
        restart: None, "gradient" or "function".
        scaling: Whether to run in variables scaled to the curvature of f, as `Auto` does.

    Examples:
        >>> f = losses.LeastSquares([[1.0, 0.0], [0.0, 2.0]], [3.0, 4.0])
        >>> jaxprox.solve(f, prox.ElasticNet(1.0, 3.0), method="amgs").x.round(4).tolist()
        [0.5, 1.0]
    """

    initial_lipschitz: Scalar | None = scalar(POSITIVE, default=None, kw_only=True)
    increase: Scalar = scalar(ABOVE_ONE, default=2.0, kw_only=True)
    decrease: Scalar = scalar(FRACTION, default=0.9, kw_only=True)
    mu_f: Scalar | None = scalar(_CONVEX, default=None, kw_only=True)
    mu_h: Scalar | None = scalar(FINITE, default=None, kw_only=True)
    restart: Restart = static(default=None, kw_only=True)

    @property
    def parts(self) -> Parts:
        line_search = LineSearch(self.initial_lipschitz, self.increase, self.decrease, by_slopes=True)
        return Parts(line_search, Moduli(self.mu_f, self.mu_h), self.restart)

    def begin(self, oracle: Oracle, state: State) -> AMGSState:
        points = {"vertex": state.point, "start": Point(state.x), "mean": Point(trees.zeros_like(state.x))}
        return state.extended(AMGSState, s=state.number(jnp.inf), **points)

    def iterate(self, oracle: Oracle, state: AMGSState) -> tuple[Step, AMGSState]:
        x, v, x0, metric = state.point, state.vertex, state.start.x, state.metric
        (mu_f, mu_h), epsilon = oracle.moduli, trees.epsilon(state.x)
        mu = jnp.maximum(mu_f + mu_h, 0)

        def trial(L: Array) -> Proposal:
            theta, s = vertex_weight(jnp.maximum(L - mu_f, epsilon * L), state.s, mu)  # θ = a/(A + a)
            y = x + theta * (v - x)
            return oracle.prox_step(y, oracle.gradient(y), L, aux=(theta, s))

        step = oracle.search(trial, test=lambda at, step: _passes(oracle, at, step))
        theta, s = step.aux
        s = jnp.maximum(s, epsilon**1.5 * mu)  # keeps the prox for v in range, far below what can move v
        travel = metric.apply(trees.sub(step.point.x, x0))
        gradient = Point(trees.axpy(-mu_f, travel, oracle.problem.gradient_at(step.point)))
        mean = state.mean + theta * (gradient - state.mean)
        v_next, _ = metric.descend(oracle.problem.h, x0, mean.x, s + mu_f)
        return step, state.replace(vertex=oracle.problem.point(v_next), mean=mean, s=s)


def _passes(oracle: Oracle, at: Gradient, step: Step) -> Array:
    """The test as ⟨Δ∇f, d⟩ ≥ ‖Δ∇f‖²/L, which cancels less, with room for the rounding of Δ∇f."""
    f, metric, mu_f, L = oracle.problem.f, oracle.state.metric, oracle.moduli[0], step.lipschitz
    x, move = step.point.x, trees.sub(step.point.x, at.y.x)
    value, slope_of = f.evaluate(x, step.point.image)
    change = f.gradient_from(trees.sub(slope_of(), at.slope), x)
    change = trees.scale(1 / L, trees.axpy(-mu_f, metric.apply(move), change))
    size = trees.norm(metric.standardise(at.vector)) / L + trees.norm(metric.extent(at.y.x))
    slack = ROUNDINGS / 2 * trees.epsilon(move) * size * jnp.sqrt(step.distance)
    allowed = (1 - mu_f / L) * (trees.inner(change, move) + slack)
    square = trees.squared_norm(metric.standardise(change))
    return jnp.isfinite(value) & jnp.isfinite(allowed) & (square <= allowed)
