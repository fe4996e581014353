"""The engine's methods, bent to JAXopt's options."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxprox.compat.jaxopt.state import log
from jaxprox.extend import LineSearch, Oracle, Parts, Problem, State, Step
from jaxprox.inputs.node import scalar, static
from jaxprox.inputs.ranges import ABOVE_ONE
from jaxprox.methods import FISTA, ISTA, Auto
from jaxprox.methods.auto import AutoState
from jaxprox.numerics.dtypes import Scalar
from jaxprox.results.status import Status
from jaxprox.stepping.momentum import MomentumState
from jaxprox.stepping.state import S
from jaxprox.tracing.staging import Staged


def _logged(state: S, verbose: bool) -> S:
    if verbose:
        log(state.num_steps, state.residual, 1 / state.lipschitz)
    return state


class GivenSteps(FISTA):
    """FISTA or ISTA with the user's step size, or schedule of them. `lipschitz` is that of the first step."""

    stepsize: Scalar | Staged = None
    accelerated: bool = static(default=True)
    verbose: bool = static(default=False)

    takes_nonconvex: ClassVar[bool] = True  # the iterates are JAXopt's, and the certificate holds regardless

    def _size(self, state: State) -> Array:
        given = self.stepsize
        return state.number(given(state.num_steps) if isinstance(given, Staged) else given)

    def iterate(self, oracle: Oracle, state: MomentumState) -> tuple[Step, MomentumState]:
        return super().iterate(oracle, state if self.accelerated else state.replace(previous=state.point))

    def step(self, problem: Problem, state: MomentumState) -> MomentumState:
        # L goes in through the state, so that unrolled steps have a derivative in their sizes.
        state = super().step(problem, state.replace(lipschitz=1 / self._size(state)))
        spent = state.running & (self._size(state) <= 0)  # a schedule that has decayed to zero ends the run
        return _logged(
            state.replace(status=jnp.where(spent, Status.MAX_STEPS.value, state.status)), self.verbose
        )


class PlainSearch(ISTA):
    """ISTA with a line search."""

    verbose: bool = static(default=False)

    def step(self, problem: Problem, state: State) -> State:
        return _logged(super().step(problem, state), self.verbose)


class FastSearch(Auto):
    """The default method, with the user's factor on a rejection. Unless it `falls`, L can only rise."""

    increase: Scalar = scalar(ABOVE_ONE, default=2.0, kw_only=True)
    scaling: bool | None = static(default=False, kw_only=True)
    falls: bool = static(default=True)
    verbose: bool = static(default=False)

    @property
    def parts(self) -> Parts:
        rule = LineSearch(self.initial_lipschitz, self.increase, by_slopes=True)
        return Parts(rule if self.falls else rule._replace(decrease=1))

    def step(self, problem: Problem, state: AutoState) -> AutoState:
        return _logged(super().step(problem, state), self.verbose)
