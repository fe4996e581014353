"""What a method calls to take a step: the gradient, the prox step and the line search."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.numerics import platform, reductions, trees
from jaxprox.numerics.dtypes import PyTree, Scalar
from jaxprox.problem.problem import Point, Problem
from jaxprox.stepping import boundary
from jaxprox.stepping.line_search import LineSearch, Test, backtrack, tested
from jaxprox.stepping.moduli import Moduli, scaled_moduli
from jaxprox.stepping.restart import Restart
from jaxprox.stepping.state import State
from jaxprox.stepping.step import Gradient, Proposal, Step, gradient_at, has_gradient, measured

PROX_MARGIN = 1.05  # L stays this far above −μ_h, where the prox of a weakly convex h ceases to exist
_MODULUS_MARGIN = 1.001  # and this far above μ_f, since methods divide by the difference


class Parts(NamedTuple):
    """The rules that a method holds.

    Attributes:
        line_search: How L is found, unless the option `lipschitz` fixes it. With None, L must be known: from
            that option, or from the loss.
        moduli: The moduli that the method uses. They are checked, and L is kept above them.
        restart: When the momentum is dropped: never, if it points uphill ("gradient"), or if F rises
            ("function").
    """

    line_search: LineSearch | None = LineSearch()
    moduli: Moduli | None = None
    restart: Restart = None


@dataclasses.dataclass(frozen=True)
class Oracle:
    """The problem as a method sees it in one step. With `scaling=True`, that is in the scaled variables."""

    problem: Problem
    state: State
    parts: Parts
    line_search: LineSearch | None  # None if L is known
    replay: Step | None = None  # the search's result, when a step is taken again for its derivative

    def gradient(self, y: Point) -> Gradient:
        """∇f(y), to pass to `prox_step`."""
        return gradient_at(self.problem, y, self.line_search is not None and not self.line_search.by_slopes)

    def prox_step(self, center: Point, gradient: Gradient, weight: Array, aux: PyTree = None) -> Proposal:
        """prox_{h/weight}(center − gradient/weight), for a trial to return. The `Step` keeps `aux`."""
        x, subgradient = self.state.metric.descend(self.problem.h, center.x, gradient.vector, weight)
        x = boundary.kept_inside(self.problem, self.state, x, subgradient)
        point = Point(x, self.problem.f.image(x))
        return Proposal(gradient, point, subgradient, weight if center is gradient.y else None, aux)

    def search(
        self,
        trial: Callable[[Array], Proposal],
        *,
        decrease: Scalar | None = None,
        bound: Callable[[Array], Array] | None = None,
        test: Test | None = None,
    ) -> Step:
        """Calls `trial(L)` with a growing L until its step passes, or once if L is known.

        A step passes if f(x⁺) ≤ f(y) + ⟨∇f(y), x⁺ − y⟩ + (L/2)‖x⁺ − y‖².

        Args:
            trial: A function from L to the result of `prox_step`.
            decrease: The factor on the last L for this step, in place of that of the `LineSearch`.
            bound: A function from L to the number that stands for it in the test.
            test: A whole test in place of that one, from the gradient and the step to a boolean.
        """
        problem, state, rule = self.problem, self.state, self.line_search

        def try_at(L: Array) -> Step:
            return tested(problem, state, trial(L), L, L if bound is None else bound(L), test)

        if self.replay is not None:
            again = trial(self.replay.lipschitz)
            step = self.replay._replace(point=again.point, aux=again.aux)
        elif rule is None:
            step = measured(problem, state, trial(state.lipschitz), state.lipschitz)[0]
        else:
            first = self.lowered(rule.decrease if decrease is None else decrease)
            start, once = jnp.maximum(state.retries, 0), problem.mode == "single"
            step = backtrack(try_at, first, state.number(rule.increase), start, once)
        if not has_gradient(problem, state.point):
            return step
        step = step._replace(point=problem.completed(step.point))
        certificate = trees.add(problem.gradient_at(step.point), step.subgradient)  # from the cache
        return step._replace(residual=jnp.sqrt(reductions.sum_of_products(certificate, certificate)))

    @property
    def moduli(self) -> tuple[Array, Array]:
        """μ_f and μ_h."""
        return scaled_moduli(self.parts.moduli or Moduli(), self.problem, self.state)

    def objective(self, at: Point | Step) -> Array:
        """F at a point, or after a step. It has no derivative."""
        point, value = (at.point, at.value) if isinstance(at, Step) else (at, None)
        problem, point, value = lax.stop_gradient((self.problem, point, value))
        return (problem.smooth_value(point) if value is None else value) + problem.h.value(point.x)

    def squared_distance(self, a: Point, b: Point) -> Array:
        """‖a − b‖². It has no derivative."""
        return self.state.metric.squared_norm(lax.stop_gradient(trees.sub(a.x, b.x)))

    def lowered(self, factor: Scalar) -> Array:
        """The last L times `factor`, but no less than `least_lipschitz`."""
        return jnp.maximum(factor * self.state.lipschitz, self.least_lipschitz())

    def least_lipschitz(self) -> Array:
        """The floor for L."""
        h, state, rule = self.problem.h, self.state, self.parts.line_search
        floor = state.number(
            platform.range_of(state.lipschitz.dtype).tiny ** 0.75
        )  # 1/L is then far from overflow
        if not (h.nonconvex or (isinstance(h.convexity, float) and h.convexity >= 0)):
            modulus = lax.stop_gradient(state.number(h.convexity))
            floor = jnp.maximum(floor, -PROX_MARGIN * modulus / state.metric.least())
        if self.parts.moduli is not None:
            mu_f, mu_h = self.moduli
            floor = jnp.maximum(floor, jnp.maximum(_MODULUS_MARGIN * mu_f, -PROX_MARGIN * mu_h))
        return floor if rule is None or rule.least is None else jnp.maximum(floor, rule.least)
