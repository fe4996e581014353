"""The aggressive regularisation method."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.extend import LineSearch, Method, Oracle, Parts, Point, State, Step
from jaxprox.inputs.node import scalar
from jaxprox.inputs.ranges import ABOVE_ONE, FRACTION, POSITIVE, PROPER_FRACTION, Range
from jaxprox.methods.rpf_sfista import SFISTAState, first_cycle, sfista_step
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import Scalar

_AT_LEAST_ONE = Range(lambda v: (v >= 1) & (v < jnp.inf), "finite and at least 1")
_FIRST_DELTA = 0.01  # of L: the share that took the fewest trials on five convex problems


class AREGState(SFISTAState):
    """The state of RPF-SFISTA on F + (`delta`/2)‖x − `center`‖². `rounds` counts the finished subproblems."""

    delta: Array
    center: Point
    rounds: Array


class AREG(Method[AREGState]):
    """Aggressive regularisation, `method="a_reg"`, for a convex F that need not be strongly convex.

    Each round runs `RPFSFISTA` on F + (δ/2)‖x − ϑ‖², from ϑ and with μ₀ = Bδ, until the certificate of that
    problem is at most ε/6. Then ϑ becomes its best point, and δ is halved. If F has bounded level sets, its
    own certificate reaches ε in O(√(L/ε)) steps, up to logarithms. Reference: Sujanani and Monteiro (see
    `RPFSFISTA`), section 3.1. The paper has no experiments with it, so the defaults for δ₀ and B are
    measured.

    Args:
        lipschitz: A known Lipschitz constant L̄. There is then no search, and L = 2(L̄ + δ₀)/(1 − χ).
        initial_lipschitz: The first L. Default: a hundredth of a secant.
        increase: The factor β on L after a rejected trial.
        decrease: The factor on L at a restart and at a new round.
        mu_decrease: The factor on μ at a restart.
        chi: χ.
        initial_delta: δ₀. Default: a hundredth of `lipschitz`, of `initial_lipschitz` or of the secant.
        boost: B.
        epsilon: The ε of the paper, which should equal `atol`. By default the current certificate of F stands
            in for it, which suits any tolerance and spares the early rounds a needless accuracy.
        scaling: Whether to run in variables scaled to the curvature of f, as `Auto` does.

    Examples:
        >>> f = losses.LeastSquares([[1.0, 0.0], [0.0, 2.0]], [3.0, 4.0])
        >>> jaxprox.solve(f, prox.L1(1.0), method="a_reg").x.round(4).tolist()
        [2.0, 1.75]
    """

    initial_lipschitz: Scalar | None = scalar(POSITIVE, default=None, kw_only=True)
    increase: Scalar = scalar(ABOVE_ONE, default=1.25, kw_only=True)
    decrease: Scalar = scalar(FRACTION, default=0.4, kw_only=True)
    mu_decrease: Scalar = scalar(PROPER_FRACTION, default=0.1, kw_only=True)
    chi: Scalar = scalar(PROPER_FRACTION, default=0.001, kw_only=True)
    initial_delta: Scalar | None = scalar(POSITIVE, default=None, kw_only=True)
    boost: Scalar = scalar(_AT_LEAST_ONE, default=1.0, kw_only=True)
    epsilon: Scalar | None = scalar(POSITIVE, default=None, kw_only=True)

    needs_values: ClassVar[bool] = True

    @property
    def parts(self) -> Parts:
        return Parts(LineSearch(self.initial_lipschitz, self.increase, self.decrease))

    def begin(self, oracle: Oracle, state: State) -> AREGState:
        delta = _FIRST_DELTA * state.lipschitz if self.initial_delta is None else self.initial_delta
        first = first_cycle(oracle, state, self.chi, self.boost * delta, delta)
        return first.extended(AREGState, delta=delta, center=Point(state.x), rounds=state.restarts)

    def iterate(self, oracle: Oracle, state: AREGState) -> tuple[Step, AREGState]:
        delta, center, metric = state.delta, state.center, state.metric
        step, new = sfista_step(oracle, state, self.chi, self.mu_decrease, ridge=(delta, center))

        certificate = trees.add(oracle.problem.gradient_at(step.point), step.subgradient)
        regularised = trees.axpy(delta, metric.apply(trees.sub(step.point.x, center.x)), certificate)
        residual, own = (
            jnp.sqrt(trees.squared_norm(metric.standardise(v)))
            for v in lax.stop_gradient((certificate, regularised))
        )
        solved = own <= (residual if self.epsilon is None else self.epsilon) / 6
        solved &= new.restarts == state.restarts
        next_round = new.from_best().replace(
            delta=delta / 2, mu=self.boost * (delta / 2), center=Point(new.best.x), rounds=state.rounds + 1
        )
        return step, trees.where(solved, next_round, new).counting(solved)

    def drop_momentum(self, oracle: Oracle, state: AREGState) -> AREGState:
        return state.from_best()
