"""The proximal gradient method."""

from typing import ClassVar

from jaxprox.extend import LineSearch, Method, Oracle, Parts, State, Step
from jaxprox.inputs.node import scalar
from jaxprox.inputs.ranges import ABOVE_ONE, FRACTION, POSITIVE
from jaxprox.numerics.dtypes import Scalar


class ISTA(Method[State]):
    """The proximal gradient method, `method="ista"`: x⁺ = prox_{h/L}(x − ∇f(x)/L).

    F never rises, for nonconvex f and h too. For convex F, F(x_k) − F* ≤ L‖x0 − x*‖²/(2k), with L the largest
    estimate used. Reference: Beck and Teboulle, SIAM J. Imaging Sci. 2(1), 2009.

    Args:
        lipschitz: A known L: a fixed step, with no search.
        initial_lipschitz: The first estimate for the search. Default: from a secant.
        increase: The factor on L after a rejected trial.
        decrease: The factor on L at the start of each step. With 1, L never falls.
        scaling: Whether to run in variables scaled to the curvature of f, as `Auto` does.

    Examples:
        >>> method = methods.ISTA(lipschitz=2.0)
        >>> problem = jaxprox.Problem(lambda x: 0.5 * (x - 3.0) ** 2, prox.L1(1.0))
        >>> state = method.step(problem, method.init(problem, 0.0))
        >>> float(state.x), float(method.step(problem, state).x)
        (1.0, 1.5)
    """

    initial_lipschitz: Scalar | None = scalar(POSITIVE, default=None, kw_only=True)
    increase: Scalar = scalar(ABOVE_ONE, default=2.0, kw_only=True)
    decrease: Scalar = scalar(FRACTION, default=0.9, kw_only=True)

    takes_nonconvex: ClassVar[bool] = True

    @property
    def parts(self) -> Parts:
        return Parts(LineSearch(self.initial_lipschitz, self.increase, self.decrease))

    def iterate(self, oracle: Oracle, state: State) -> tuple[Step, State]:
        x = state.point
        gradient = oracle.gradient(x)
        return oracle.search(lambda L: oracle.prox_step(x, gradient, L)), state
