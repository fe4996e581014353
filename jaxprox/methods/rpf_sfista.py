"""The restarted, parameter-free, strongly convex FISTA."""

from typing import ClassVar, Self, TypeVar, cast

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.extend import LineSearch, Method, Oracle, Parts, Point, Problem, Proposal, State, Step
from jaxprox.inputs.node import scalar
from jaxprox.inputs.ranges import ABOVE_ONE, FRACTION, POSITIVE, PROPER_FRACTION
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import Scalar
from jaxprox.stepping.restart import resolved
from jaxprox.stepping.step import gradient_at
from jaxprox.stepping.vertex import vertex_weight

_UNDERESTIMATE = 0.01  # of the secant: L cannot fall within a cycle, so it must start low

S = TypeVar("S", bound="SFISTAState")


class SFISTAState(State):
    """The state of RPF-SFISTA. Its `objective` is the least of this cycle.

    Attributes:
        mu: The estimate of the modulus of F.
        s: 1/A, infinite at the start of a cycle. The paper's τ is 1 + μA/2.
        vertex: v, the paper's x.
        start: Where the cycle began.
        best: The point ξ of the cycle with the least objective.
    """

    mu: Array
    s: Array
    vertex: Point
    start: Point
    best: Point

    def from_best(self) -> Self:
        """The start of a new cycle."""
        return self.replace(vertex=self.best, start=Point(self.best.x), s=self.number(jnp.inf))


class RPFSFISTA(Method[SFISTAState]):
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

    initial_lipschitz: Scalar | None = scalar(POSITIVE, default=None, kw_only=True)
    increase: Scalar = scalar(ABOVE_ONE, default=1.25, kw_only=True)
    decrease: Scalar = scalar(FRACTION, default=0.4, kw_only=True)
    mu_decrease: Scalar = scalar(PROPER_FRACTION, default=0.1, kw_only=True)
    chi: Scalar = scalar(PROPER_FRACTION, default=0.001, kw_only=True)
    initial_mu: Scalar | None = scalar(POSITIVE, default=None, kw_only=True)

    needs_values: ClassVar[bool] = True

    @property
    def parts(self) -> Parts:
        return Parts(LineSearch(self.initial_lipschitz, self.increase, self.decrease))

    def begin(self, oracle: Oracle, state: State) -> SFISTAState:
        return first_cycle(oracle, state, self.chi, 0.0 if self.initial_mu is None else self.initial_mu)

    def iterate(self, oracle: Oracle, state: SFISTAState) -> tuple[Step, SFISTAState]:
        step, new = sfista_step(oracle, state, self.chi, self.mu_decrease)
        if self.initial_mu is not None:
            return step, new
        ends = lax.stop_gradient(
            (oracle.problem, state, step.point)
        )  # the first step is the same for every μ
        mu = lax.cond(state.num_steps == 0, lambda: 2 * _curvature(*ends) / (1 - self.chi), lambda: new.mu)
        return step, new.replace(mu=mu)

    def drop_momentum(self, oracle: Oracle, state: SFISTAState) -> SFISTAState:
        return state.from_best()

    def renewed(self, problem: Problem, state: SFISTAState) -> SFISTAState:
        return super().renewed(problem, state).replace(mu=jnp.minimum(state.mu, state.lipschitz))


def sfista_step(
    oracle: Oracle, state: S, chi: Array, mu_decrease: Array, ridge: tuple[Array, Point] | None = None
) -> tuple[Step, S]:
    """The recurrence and the restart test. With `ridge` = (δ, ϑ), the objective is F + (δ/2)‖x − ϑ‖²."""
    x, v, mu = state.point, state.vertex, state.mu
    delta, center = ridge or (0, None)

    def trial(L: Array) -> Proposal:
        theta, s = vertex_weight(2 * L, state.s, mu / 2)  # θ = a/(A + a)
        y = v + (1 - theta) * (x - v)
        pulled = y if center is None else Point(y.x) + delta / L * (center - Point(y.x))
        return oracle.prox_step(pulled, oracle.gradient(y), L, aux=(theta, s))

    first = jnp.isinf(state.s)  # of its cycle
    decrease = jnp.where(first & (state.num_steps > 0), (oracle.line_search or LineSearch()).decrease, 1)
    step = oracle.search(trial, decrease=decrease, bound=lambda L: (1 - chi) * L / 2 - delta)
    x_next, L, (theta, s) = step.point, step.lipschitz, step.aux
    # The update of v reduces to an extrapolation, so its caches cannot drift.
    v_next = x_next + theta * (1 - theta) * L / (s + mu / 2) * (x_next - x)

    value, least = oracle.objective(step), cast(Array, state.objective)
    if center is not None:
        value += delta / 2 * oracle.squared_distance(x_next, center)
    # The first step of a cycle descends. After it, the newer point wins unless it is clearly worse.
    xi = trees.where(~first & resolved(value, least) & (value > least), state.best, x_next)
    state = state.replace(
        s=s, vertex=v_next, best=xi, objective=jnp.where(first, value, jnp.minimum(value, least))
    )
    restarting = oracle.squared_distance(xi, state.start) * (s / L) < chi * step.distance
    return step, trees.where(restarting, state.from_best().replace(mu=mu_decrease * mu), state).counting(
        restarting
    )


def first_cycle(oracle: Oracle, state: State, chi: Array, mu: Scalar, delta: Scalar = 0.0) -> SFISTAState:
    """The first state, for an f whose curvature is greater by `delta`."""
    if oracle.line_search is None:  # the least L that always passes the test
        state = state.replace(lipschitz=2 * (state.lipschitz + delta) / (1 - chi))
    elif oracle.line_search.initial is None:
        state = state.replace(lipschitz=oracle.lowered(_UNDERESTIMATE))
    unknown, points = (
        state.number(jnp.inf),
        {"vertex": state.point, "start": Point(state.x), "best": state.point},
    )
    return state.extended(SFISTAState, mu=state.number(mu), s=unknown, objective=unknown, **points)


def _curvature(problem: Problem, state: State, end: Point) -> Array:
    """2(f(end) − its tangent at x)/‖end − x‖², from the slopes if the values cannot show it."""
    f, at, move = problem.f, gradient_at(problem, state.point, with_value=True), end - state.point
    value, slope_of = f.evaluate(end.x, end.image)
    rise = f.pair(trees.sub(slope_of(), at.slope), move.x, move.image) / 2
    if at.value is not None:
        tangent = at.value + f.pair(at.slope, move.x, move.image)
        rise = jnp.where(resolved(value, tangent), value - tangent, rise)
    curvature = 2 * rise / state.metric.squared_norm(move.x)
    return jnp.where((curvature > 0) & jnp.isfinite(curvature), curvature, 0)
