"""PANOC+: proximal gradient steps from points that L-BFGS proposes."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.extend import LineSearch, Method, Oracle, Parts, State, Step
from jaxprox.inputs.node import scalar, static
from jaxprox.inputs.ranges import POSITIVE
from jaxprox.linalg.lbfgs import Memory
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, Scalar
from jaxprox.numerics.reductions import sum_of_products, sums
from jaxprox.problem.coordinates import Coordinates
from jaxprox.stepping.step import Proposal

# γL, the share of the sure decrease that a step must reach, and the least τ. All are those of alpaqa.
_STEP, _SHARE, _SHORTEST = 0.95, 0.95, 1 / 256
# The factor on L at each step. On the problems of `benchmarks/nonlinear`, 0.9 and 0.97 take about as many
# gradients. With 1, far trials raise L until float32 cannot resolve the steps.
_DECREASE = 0.95


class PANOCState(State):
    """The `point` is x̂. The vectors are real, and in the variables of the metric.

    Attributes:
        gap: p.
        move: x̂ − x, which is p as x̂ has rounded it.
        envelope: φ(x). It is infinite before the first step.
        free: 0 for each entry of x̂ that the prox held still in the last step, and 1 for the others.
        memory: The pairs (Δx, −Δp), for the present γ.
        flatness: One over the least curvature that two pairs in a row have shown.
    """

    gap: Array
    move: Array
    envelope: Array
    free: Array
    memory: Memory
    flatness: Array

    @property
    def secant_condition(self) -> Array:
        return self.flatness * self.lipschitz


class _Trial(NamedTuple):
    tau: Array
    leap: Array  # x⁺ − x̂
    gap: Array
    move: Array
    envelope: Array
    passed: Array
    trials: Array


class PANOC(Method[PANOCState]):
    """`method="panoc"`: for an f that is ill-conditioned or not convex (De Marchi and Themelis, 2022).

    With γ = 0.95/L, x̂ = prox_{γh}(x − γ∇f(x)) and p = x̂ − x, the *forward-backward envelope* is

        φ(x) = f(x) + ⟨∇f(x), p⟩ + ‖p‖²/(2γ) + h(x̂).

    Each step finds q = Hp by L-BFGS, and takes the first τ of 1, ½, …, 1/256, 0 for which

        x⁺ = x̂ + τ(q − p)   has   φ(x⁺) ≤ φ(x) − 0.95(1 − γL)‖p‖²/(2γ).

    L is first lowered by 5%. If it proves too small at that x⁺, it is doubled, and τ = 0. The pairs of L-BFGS
    are rescaled whenever γ changes. An entry that the prox holds still, as at a bound, keeps q = p. The
    result is x̂. Each trial costs one gradient.

    Args:
        memory: The number of pairs that L-BFGS keeps. Each is two vectors like x. With 10, the network of
            `benchmarks/nonlinear` takes about 1.5 times the gradients.
        lipschitz: A known L, in place of the search for one.
        initial_lipschitz: The first estimate for the search.
        scaling: Whether to run in variables scaled to the curvature of f.

    Examples:
        >>> def rosenbrock(x):
        ...     return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> sol = jaxprox.solve(rosenbrock, prox.Box(-2.0, 0.5), jnp.array([-1.2, 0.0]), method="panoc")
        >>> print(np.asarray(sol.x).round(3))
        [0.5  0.25]
    """

    memory: int = static(default=20, kw_only=True)
    initial_lipschitz: Scalar | None = scalar(POSITIVE, default=None, kw_only=True)

    takes_nonconvex: ClassVar[bool] = True
    needs_values: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if type(self.memory) is not int or self.memory < 1:
            raise ValueError(f"PANOC: `memory` must be a Python integer, 1 or more; got {self.memory!r}.")
        super().__post_init__()

    @property
    def parts(self) -> Parts:
        return Parts(LineSearch(self.initial_lipschitz, decrease=_DECREASE))

    def begin(self, oracle: Oracle, state: State) -> PANOCState:
        zeros = jnp.zeros_like(Coordinates.of(state.x).vector(state.x))
        fields = {
            "gap": zeros,
            "move": zeros,
            "envelope": state.number(jnp.inf),
            "free": zeros + 1,
            "flatness": state.number(0),
        }
        return state.extended(PANOCState, memory=Memory.empty(self.memory, zeros), **fields)

    def iterate(self, oracle: Oracle, state: PANOCState) -> tuple[Step, PANOCState]:
        problem, metric, own = oracle.problem, state.metric, Coordinates.of(state.x)
        if problem.mode == "unrolled":
            raise ValueError(
                'The steps of PANOC have no useful derivative, so it cannot go with `adjoint="unrolled"`. '
                'Use the default, or `adjoint="damped"`.'
            )
        p, first = state.gap, oracle.lowered(_DECREASE if self.searches else 1)
        ahead = state.free * (state.memory.product(p, state.free) - p)  # q − p
        direction: PyTree = metric.unstandardise(own.tree(ahead))
        square, reach = sums(p * p, jnp.abs(ahead))

        def scaled(move: PyTree) -> Array:
            return own.vector(metric.standardise(metric.apply(move)))

        def tried(L: Array, tau: Array, count: Array) -> Proposal:
            x = problem.point(trees.where(tau > 0, trees.axpy(tau, direction, state.x), state.x))
            gradient, weight = oracle.gradient(x), L / _STEP
            proposal = oracle.prox_step(x, gradient, weight)
            leap, move = scaled(trees.sub(x.x, state.x)), trees.sub(proposal.point.x, x.x)
            # Where h has no slope, p is −γ∇f(x), which keeps the digits that x̂ − x has lost.
            descent = -own.vector(metric.standardise(gradient.vector)) / weight
            gap = jnp.where(own.vector(proposal.subgradient) == 0, descent, scaled(move))
            length, slopes = sums(gap * gap, (p + gap) * (state.move + leap))
            value = problem.smooth_value(x) if gradient.value is None else gradient.value
            value += sum_of_products(gradient.vector, move) + weight / 2 * length
            envelope = value + problem.h.value(proposal.point.x)
            rise = envelope - state.envelope
            # Where rounding may hide the fall of φ, its slopes at both ends show it (Hager and Zhang, 2005).
            hidden = (slopes > 0) & (jnp.abs(rise) <= trees.epsilon(p) ** 0.5 * jnp.abs(state.envelope))
            passed = ((rise <= -_SHARE * (1 - _STEP) * weight / 2 * square) | hidden) & jnp.isfinite(envelope)
            trial = _Trial(tau, leap, gap, scaled(move), envelope, passed | (tau == 0), count + 1)
            return proposal._replace(aux=trial)

        def search(L: Array) -> Proposal:
            def halved(last: Proposal) -> Proposal:
                tau = last.aux.tau / 2
                return traced(L, jnp.where(tau < _SHORTEST, 0, tau), last.aux.trials)

            traced, count = jax.jit(tried, inline=True), jnp.zeros_like(state.num_trials)
            blank = trees.zeros_like(traced.eval_shape(L, L, count))
            start = blank.aux._replace(tau=state.number(jnp.where((first >= L) & (reach > 0), 2, 0)))
            return lax.while_loop(lambda last: ~last.aux.passed, halved, blank._replace(aux=start))

        step = oracle.search(search)
        end, ratio = step.aux, state.lipschitz / step.lipschitz
        memory = state.memory._replace(changes=ratio * state.memory.changes)
        memory = memory.with_pair(state.move + end.leap, ratio * p - end.gap)
        memory = trees.where(state.envelope < jnp.inf, memory, state.memory)
        held = (own.vector(step.point.x) == own.vector(state.x)) & (own.vector(step.subgradient) != 0)
        # The largest so far counts, since the last pairs are mostly rounding errors.
        flatness = jnp.maximum(state.flatness, memory.flatness() / step.lipschitz)
        state = state.replace(memory=memory, free=state.number(~held), flatness=flatness)
        step = step._replace(trials=step.trials + jnp.where(step.accepted, end.trials - 1, 0))
        return step, state.replace(gap=end.gap, move=end.move, envelope=end.envelope)
