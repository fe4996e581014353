"""A solver whose steps can be differentiated, with their sizes held constant."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.problem.problem import is_point
from jaxprox.results.status import Status
from jaxprox.solvers import monitor
from jaxprox.solvers.protocol import R, Stage, Wrapper


def _through_points(run: R) -> R:
    """The run with no derivative outside the points of its state."""
    return jax.tree.map(
        lambda node: node if is_point(node) else lax.stop_gradient(node), run, is_leaf=is_point
    )


class Unrolled(Wrapper[R]):
    """Each pass is one step of the solver inside, and the only termination check comes at the end."""

    def init(self, deferred: bool = False) -> R:
        return _through_points(self.inner.init())

    def stages(self) -> list[Stage]:
        return [
            Stage(
                self.is_running, lambda run: lax.cond(self.is_running(run), self._moved, lambda run: run, run)
            )
        ]

    def _moved(self, run: R) -> R:
        inner = self.inner.with_job(self.job.replace(problem=self.job.problem.replace(mode="unrolled")))
        run = monitor.moved(self.inner, run, inner.step(run.state))
        return _through_points(run.replace(trail=run.trail.noted(run.state, run.state.residual)))

    def is_running(self, run: R) -> Array:
        """A method with a line search stops once it has converged.

        Otherwise rounding would decide its L, and the derivative would grow with each further step.
        """
        inner, run = lax.stop_gradient((self.inner, run))
        going = run.state.running & (run.state.num_steps < run.limit)
        return going & ~inner.is_settled(run) if self.job.method.searches else going

    def concluded(self, run: R) -> R:
        """Steps that stopped early without meeting the tolerance end with `PRECISION_LIMIT`."""
        inner, frozen = lax.stop_gradient((self.inner, run))
        end = inner.check(frozen.replace(deadline=run.limit + 1))
        ended = jnp.where(self.is_running(run), Status.MAX_STEPS.value, Status.PRECISION_LIMIT.value)
        return end.replace(status=jnp.where(end.running, ended, end.status))
