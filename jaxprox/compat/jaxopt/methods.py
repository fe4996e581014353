"""The engine's methods, bent to JAXopt's options."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxprox.compat.jaxopt.state import log
from jaxprox.core.arrays import PyTree, Scalar
from jaxprox.core.method import Method
from jaxprox.core.node import ABOVE_ONE, scalar, static
from jaxprox.core.problem import Problem
from jaxprox.core.search import Plan, Trial
from jaxprox.core.staging import Staged
from jaxprox.core.status import Status
from jaxprox.methods import FISTA, ISTA, Auto
from jaxprox.methods.momentum import MomentumState


class Verbose(Method):
    """A method that can print a line for each step."""

    verbose: bool = static(default=False, kw_only=True)

    def step(self, problem: Problem, state: Any) -> Any:
        state = super().step(problem, state)
        if self.verbose:
            log(state.num_steps, state.residual, 1 / state.lipschitz)
        return state


class GivenSteps(Verbose, FISTA):
    """FISTA or ISTA with the user's step size, or schedule of them. `lipschitz` is that of the first step."""

    stepsize: Scalar | Staged
    accelerated: bool = static()

    takes_nonconvex: ClassVar[bool] = True  # the iterates are JAXopt's, and the certificate holds regardless

    def _in_precision(self, x: PyTree) -> Self:
        # A schedule may hold integers, and unrolled steps have a derivative in their sizes.
        return super()._in_precision(x).replace(stepsize=self.stepsize)

    def _size(self, state: MomentumState) -> Array:
        given = self.stepsize
        return state.number(given(state.num_steps) if isinstance(given, Staged) else given)

    def schedule(self, problem: Problem, state: MomentumState) -> tuple[Array, Array]:
        return 1 / self._size(state), self.increase

    def plan(self, problem: Problem, state: MomentumState, lipschitz: Array) -> Plan:
        return super().plan(problem, state, lipschitz) if self.accelerated else Plan(state.point)

    def update(self, problem: Problem, old: MomentumState, new: MomentumState, trial: Trial) -> MomentumState:
        new = super().update(problem, old, new, trial)
        spent = self._size(new) <= 0  # a schedule that has decayed to zero ends the run
        return new.replace(status=jnp.where(spent, Status.MAX_STEPS.value, new.status))


class PlainSearch(Verbose, ISTA):
    """ISTA with a line search."""


class FastSearch(Verbose, Auto):
    """The default method, with the user's factor on a rejection. Unless it `falls`, L can only rise."""

    increase: Scalar = scalar(ABOVE_ONE, default=2.0, kw_only=True)
    scaling: bool | None = static(default=False, kw_only=True)  # JAXopt's state has one step size
    falls: bool = static(default=True, kw_only=True)

    def schedule(self, problem: Problem, state: Any) -> tuple[Array, Array]:
        return super().schedule(problem, state)[0] if self.falls else state.lipschitz, self.increase
