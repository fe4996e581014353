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
from jaxprox.problem.problem import Problem
from jaxprox.stepping.step import Proposal

# γL, the share of the sure decrease that a step must reach, and the least τ. All are those of alpaqa.
_STEP, _SHARE, _SHORTEST = 0.95, 0.95, 1 / 256


class PANOCState(State):
    """The `point` is x̂. The vectors are real, and in the variables of the metric.

    Attributes:
        gap: p = x̂ − x.
        envelope: φ(x). It is infinite before the first step.
        free: 0 for each entry of x̂ that the last step left exactly as it was, and 1 for the others.
        memory: The pairs (Δx, −Δp).
        flatness: One over the least curvature that two pairs in a row have shown.
    """

    gap: Array
    envelope: Array
    free: Array
    memory: Memory
    flatness: Array

    @property
    def secant_condition(self) -> Array:
        return self.flatness * self.lipschitz


class _Trial(NamedTuple):
    tau: Array
    gap: Array
    envelope: Array
    passed: Array
    trials: Array


class PANOC(Method[PANOCState]):
    """`method="panoc"`: for an f that is ill-conditioned or not convex (De Marchi and Themelis, 2022).

    With γ = 0.95/L, x̂ = prox_{γh}(x − γ∇f(x)) and p = x̂ − x, the *forward-backward envelope* is

        φ(x) = f(x) + ⟨∇f(x), p⟩ + ‖p‖²/(2γ) + h(x̂).

    Each step finds q = Hp by L-BFGS, and takes the first τ of 1, ½, …, 1/256, 0 for which

        x⁺ = x̂ + τ(q − p)   has   φ(x⁺) ≤ φ(x) − 0.95(1 − γL)‖p‖²/(2γ).

    If L proves too small at that x⁺, it is doubled, the memory is cleared, and τ = 0. L is halved after a
    step that left x̂ as it was. An entry that the prox holds still, as at a bound, keeps q = p. The result is
    x̂. Each trial costs one gradient.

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
        return Parts(LineSearch(self.initial_lipschitz, decrease=1.0))

    def begin(self, oracle: Oracle, state: State) -> PANOCState:
        zeros = jnp.zeros_like(Coordinates.of(state.x).vector(state.x))
        fields = {
            "gap": zeros,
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
        # Far trials can leave an L so large that the steps round to nothing.
        decrease = state.number(jnp.where(jnp.any(state.free > 0) | (not self.searches), 1, 1 / 2))
        p, first = state.gap, oracle.lowered(decrease)
        ahead = state.free * (state.memory.product(p, state.free) - p)  # q − p
        direction: PyTree = metric.unstandardise(own.tree(ahead))
        square, reach = sums(p * p, jnp.abs(ahead))

        def tried(L: Array, tau: Array, count: Array) -> Proposal:
            x = problem.point(trees.where(tau > 0, trees.axpy(tau, direction, state.x), state.x))
            gradient, weight = oracle.gradient(x), L / _STEP
            proposal = oracle.prox_step(x, gradient, weight)
            move = trees.sub(proposal.point.x, x.x)
            gap = own.vector(metric.standardise(metric.apply(move)))
            length, slopes = sums(gap * gap, (p + gap) * (p + tau * ahead))
            value = problem.smooth_value(x) if gradient.value is None else gradient.value
            value += sum_of_products(gradient.vector, move) + weight / 2 * length
            envelope = value + problem.h.value(proposal.point.x)
            rise = envelope - state.envelope
            # Where rounding may hide the fall of φ, its slopes at both ends show it (Hager and Zhang, 2005).
            hidden = (slopes > 0) & (jnp.abs(rise) <= trees.epsilon(p) ** 0.5 * jnp.abs(state.envelope))
            passed = ((rise <= -_SHARE * (1 - _STEP) * weight / 2 * square) | hidden) & jnp.isfinite(envelope)
            return proposal._replace(aux=_Trial(tau, gap, envelope, passed | (tau == 0), count + 1))

        def search(L: Array) -> Proposal:
            def halved(last: Proposal) -> Proposal:
                tau = last.aux.tau / 2
                return traced(L, jnp.where(tau < _SHORTEST, 0, tau), last.aux.trials)

            traced, count = jax.jit(tried, inline=True), jnp.zeros_like(state.num_trials)
            blank = trees.zeros_like(traced.eval_shape(L, L, count))
            start = blank.aux._replace(tau=state.number(jnp.where((first >= L) & (reach > 0), 2, 0)))
            return lax.while_loop(lambda last: ~last.aux.passed, halved, blank._replace(aux=start))

        step = oracle.search(search, decrease=decrease)
        end, same = step.aux, (step.lipschitz == state.lipschitz) & (state.envelope < jnp.inf)
        memory = state.memory.with_pair(p + end.tau * ahead, p - end.gap)
        free = state.number(own.vector(step.point.x) != own.vector(state.x))
        state = state.replace(memory=trees.where(same, memory, trees.zeros_like(memory)), free=free)
        step = step._replace(trials=step.trials + jnp.where(step.accepted, end.trials - 1, 0))
        # The largest so far counts, since the last pairs are mostly rounding errors.
        flatness = jnp.maximum(state.flatness, state.memory.flatness() / step.lipschitz)
        return step, state.replace(gap=end.gap, envelope=end.envelope, flatness=flatness)

    def retargeted(self, problem: Problem, state: PANOCState, inexact: Array) -> PANOCState:
        """The memory is lost in any case, so this is the moment to try a smaller L."""
        return self.renewed(problem, state.replace(lipschitz=state.lipschitz / (2 if self.searches else 1)))
