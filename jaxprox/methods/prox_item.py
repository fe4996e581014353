"""The proximal information-theoretic exact method. It uses public names alone, as your own method would."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from jaxprox.extend import (
    Assumption,
    Method,
    Moduli,
    Oracle,
    Parts,
    Point,
    Problem,
    Range,
    State,
    Step,
    scalar,
)


class ITEMState(State):
    """The current iterate is z. `auxiliary` is the paper's x, and `s` is 1/A, since A would overflow."""

    auxiliary: Point
    s: Array


class ProxITEM(Method[ITEMState]):
    """Prox-ITEM, `method="prox_item"`, for a convex h and an f with known L and modulus μ_f > 0.

    With q = μ_f/L, A = 0 and z = x = x0 at first:

        A⁺ = ((1 + q)A + 2(1 + √((1 + A)(1 + qA))))/(1 − q)²,   β = A/((1 − q)A⁺),   δ = √(A⁺/(1 + qA⁺))
        y = (1 − β)z + βx,   c = (1 − qδ)z + qδy,   z⁺ = prox_{δh/L}(c − δ∇f(y)/L),   x⁺ = y + (z⁺ − c)/δ

    The answer is z, and ‖z_k − x*‖² ≤ ‖x0 − x*‖²/(1 + qA_k), which falls like exp(−2k√q). Reference:
    Upadhyaya, Berg Thomsen, Dieuleveut and Taylor, arXiv:2605.22929, as in the authors' public notebook.

    Args:
        lipschitz: L. Default: a safe bound from the loss. A plain function has none.
        mu_f: The convexity modulus of f. Default: what the loss declares.
        scaling: Whether to run in variables scaled to the curvature of f, as `Auto` does.

    Examples:
        >>> f = losses.LeastSquares([[1.0, 0.0], [0.0, 2.0]], [3.0, 4.0])
        >>> jaxprox.solve(f, prox.L1(1.0), method="prox_item", mu_f=1.0).x.round(4).tolist()
        [2.0, 1.75]
    """

    mu_f: float | Array | None = scalar(Range(lambda v: v > 0, "positive"), default=None, kw_only=True)

    @property
    def parts(self) -> Parts:
        return Parts(line_search=None, moduli=Moduli(self.mu_f))

    def assumptions(self, problem: Problem) -> Iterator[Assumption]:
        mu_f, mu_h = Moduli(self.mu_f).of(problem)
        yield Assumption(mu_h >= 0, '`method` ProxITEM needs a convex `h`. Use "sr2_fista" or "auto".')
        yield Assumption(
            mu_f > 0, '`method` ProxITEM needs a strongly convex `f`. Pass `mu_f`, or use "auto".'
        )

    def begin(self, oracle: Oracle, state: State) -> ITEMState:
        return state.extended(ITEMState, auxiliary=state.point, s=state.number(jnp.inf))

    def iterate(self, oracle: Oracle, state: ITEMState) -> tuple[Step, ITEMState]:
        z, x, s = state.point, state.auxiliary, state.s
        q = oracle.moduli[0] / state.lipschitz
        growth = 1 + q + 2 * (s + jnp.sqrt((s + 1) * (s + q)))  # (1 − q)²A⁺/A
        s_next = (1 - q) ** 2 * jnp.where(jnp.isinf(s), 1 / 4, s / growth)
        beta, delta = (1 - q) / growth, 1 / jnp.sqrt(s_next + q)
        y = z + beta * (x - z)
        c = z + q * delta * (y - z)
        step = oracle.search(lambda L: oracle.prox_step(c, oracle.gradient(y), L / delta))
        return step, state.replace(auxiliary=y + (step.point - c) / delta, s=s_next)
