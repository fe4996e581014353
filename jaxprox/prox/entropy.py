"""The relative entropy, alone and on the simplex."""

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox.inputs.node import entrywise
from jaxprox.inputs.parameters import spread
from jaxprox.inputs.ranges import FINITE_NONNEGATIVE, Range
from jaxprox.numerics import platform, trees
from jaxprox.numerics.dtypes import PyTree, Scalar
from jaxprox.problem.sum_rules import Summand, Trait
from jaxprox.problem.term import Scaled, Term
from jaxprox.prox.entrywise import Entrywise
from jaxprox.prox.pieces import indicator, like
from jaxprox.prox.simplex import Simplex
from jaxprox.prox.structured.derivatives import change

_REFERENCES = Range(lambda v: (v > 0) & (v < np.inf), "positive and finite")
_STEPS = 5  # the first guess is too large by a factor 1.8 at most, and the error is squared at each step
_MOST_SHIFTS = 100  # each takes a factor e off the sum, or an entry off the support, and then they converge


def _root(v: Array, push: Array, reference: Array) -> Array:
    """The x ≥ 0 with x + push·log(x/reference) = v, by Newton steps on log x from above."""
    own, strength, centre = lax.stop_gradient((v, push, reference))
    smooth = strength > 0
    divisor = jnp.where(smooth, strength, 1)
    linear = own + strength * (jnp.log(centre) - jnp.log(divisor))
    first = jnp.minimum(jnp.exp(jnp.log(centre) + own / divisor), jnp.maximum(strength, linear))
    first = jnp.where(smooth, first, own)
    vanished = first <= platform.range_of(v.dtype).tiny / trees.epsilon(v)

    def logarithm(x: Array) -> Array:
        quotient = x / centre
        return jnp.where(
            (quotient > 0) & (quotient < jnp.inf), jnp.log(quotient), jnp.log(x) - jnp.log(centre)
        )

    def improved(_: Array, x: Array) -> Array:
        return jnp.where(vanished, centre, x * jnp.exp((own - x - strength * logarithm(x)) / (x + strength)))

    x = lax.fori_loop(0, _STEPS, improved, jnp.where(vanished, centre, first))
    # Two more steps give it the derivatives of the first three orders, with no division by a small x.
    offset, logs, v = (
        jnp.zeros_like(x),
        logarithm(x) - change(jnp.log(reference)),
        jnp.where(vanished, centre, v),
    )
    for _ in range(2):
        moved = x * jnp.exp(offset)
        offset += change((v - moved - push * (logs + offset)) / (moved + push))
    return jnp.where(vanished, 0, x * jnp.exp(offset))


class Entropy(Entrywise):
    """h(x) = Σ wᵢ(xᵢ log(xᵢ/rᵢ) − xᵢ + rᵢ) for x ≥ 0: the Kullback-Leibler divergence of x from r.

    Its sum with `Simplex` has an exact prox.

    Args:
        weight: w, as a finite scalar, array or pytree like x. 0 leaves only the constraint xᵢ ≥ 0.
        reference: r, likewise. It is positive.

    Examples:
        >>> h = prox.Entropy(1.0) + prox.Simplex()  # with linear costs, the solution is their softmax
        >>> sol = jaxprox.solve(lambda x: jnp.log(3.0) * x[1], h, jnp.zeros(2))
        >>> print(np.asarray(sol.x).round(3))
        [0.75 0.25]
    """

    traits = Trait.ENTRYWISE_CONVEX
    real_only: ClassVar[bool] = True
    weight: PyTree = entrywise(FINITE_NONNEGATIVE, default=1.0)
    reference: PyTree = entrywise(_REFERENCES, default=1.0)

    def _value(self, x: Array, weight: Array, reference: Array) -> Array:
        logs = jnp.log(jnp.where(x > 0, x, reference)) - jnp.log(reference)
        return indicator(x >= 0, x) + weight * (x * logs - x + reference)

    def _prox(self, v: Array, step: Array, weight: Array, reference: Array) -> Array:
        return _root(v, step * weight, reference)

    def absorb(self, guest: Term, factor: Scalar | None = None) -> Term | None:
        if isinstance(guest, Simplex):
            return EntropyOnSimplex(Scaled(self, 1.0 if factor is None else factor), guest)
        return super().absorb(guest, factor)


class EntropyOnSimplex(Term):
    """A multiple of `Entropy`, plus `Simplex`. Made by `+`.

    The prox is that of the entropy at v − τ·step, for the τ that gives the right total. That total is convex
    and falls with τ, so Newton's method rises to τ from below.
    """

    entropy: Scaled
    simplex: Simplex

    def summands(self) -> list[Summand]:
        return self.entropy.summands() + self.simplex.summands()

    def bind(self, x: PyTree) -> Self:
        return self.replace(entropy=self.entropy.bind(x), simplex=self.simplex.bind(x))

    def fit_metric(self, diagonal: PyTree) -> PyTree:
        return diagonal

    def value(self, x: PyTree) -> Array:
        return self.entropy.value(x) + self.simplex.value(x)

    def apply_prox(self, v: PyTree, step: PyTree) -> PyTree:
        (flat, restore), term, total = trees.flatten(v), self.entropy.term, like(self.simplex.total, v)
        given = {"step": step, **{name: getattr(term, name) for name in ("weight", "reference")}}
        steps, weight, reference = (trees.flatten(spread(own, v, name))[0] for name, own in given.items())
        steps = jnp.where(steps > 0, steps, 1)  # a step of zero projects
        push = trees.flatten(spread(step, v, "step"))[0] * like(self.entropy.factor, v) * weight
        x = _on_simplex(flat, steps, push, reference, jnp.where(total > 0, total, 1))
        return restore(jnp.where(total > 0, x, 0))

    def __repr__(self) -> str:
        return f"{self.entropy!r} + {self.simplex!r}"


def _newton(
    v: Array, steps: Array, push: Array, reference: Array, total: Array
) -> tuple[Array, Array, Array]:
    """The Newton step on τ from τ = 0, the prox that it predicts, and the excess of the total at τ = 0."""
    x = _root(v, push, reference)
    slopes = steps * x / jnp.where(x > 0, x + push, 1)
    excess, room = jnp.sum(x) - total, jnp.sum(slopes)
    return excess / room, x - excess * (slopes / room), excess


def _on_simplex(v: Array, steps: Array, push: Array, reference: Array, total: Array) -> Array:
    """Each step is taken off v at once, so that a large v keeps the digits of a small result."""
    own, scale, *others = lax.stop_gradient((v, steps, push, reference, total))
    alone = lax.stop_gradient(
        total + push * (jnp.log(total) - jnp.log(reference))
    )  # gives one entry the total

    def shifted(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        rest, level, _, count = carry
        rise, _, excess = _newton(rest, scale, *others)
        rise = jnp.fmax(jnp.where(rise < jnp.inf, rise, jnp.nan), jnp.max((rest - alone) / scale))
        return (
            rest - rise * scale,
            level + rise,
            jnp.abs(excess) > trees.epsilon(v) ** 0.5 * others[2],
            count + 1,
        )

    start: tuple[Array, ...] = own, jnp.zeros((), v.dtype), jnp.asarray(True), jnp.int32(0)
    rest, level, *_ = lax.while_loop(lambda carry: carry[2] & (carry[3] < _MOST_SHIFTS), shifted, start)
    rest += change(v) - level * change(steps)
    rest -= change(_newton(rest, steps, push, reference, total)[0]) * steps
    x = _newton(rest, steps, push, reference, total)[1]
    return jnp.where(x < 0, 0, x)
