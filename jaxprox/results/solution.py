"""What a solve returns."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxprox.inputs.node import Node
from jaxprox.numerics.dtypes import PyTree, is_traced
from jaxprox.results.paths import FastPath
from jaxprox.results.status import Status, explain

_NOTES = {
    FastPath.LATE_SCALING: (
        "The method's published steps were slow, so it went on in scaled variables after about 1,000 of "
        "them. `scaling=True` does that from the start, and `scaling=False` never."
    ),
    FastPath.LOOSER_RTOL: (
        "The last digits came too slowly, so the default `rtol` was loosened a hundredfold. A given `rtol` "
        "never is."
    ),
}


class History(Node):
    """One entry for each of the `max_steps` steps. Past the last step, floats are NaN and counts are −1.

    Attributes:
        value: F after the step.
        residual: The norm of the certificate after the step.
        lipschitz: The estimate of L that the step used. Where the steps are scaled, it is that of the
            scaled problem.
        num_trials: The prox evaluations so far, rejected ones included.
        restarts: The restarts so far.
    """

    value: Array
    residual: Array
    lipschitz: Array
    num_trials: Array
    restarts: Array


class Solution(Node):
    """The result of a solve, as a pytree. Under `vmap` and from `path`, every field has a leading axis.

    Attributes:
        x: The minimiser, with the structure of `x0`.
        value: F(x).
        residual: The norm of an element of ∂F(x): the certificate.
        tolerance: The threshold that the residual was held to.
        status: A `Status`, as an integer array.
        num_steps: The accepted steps.
        num_trials: The prox evaluations, rejected ones included.
        aux: What `f` returns at x beside its value, with `has_aux=True`.
        history: A `History`, with `history=True`.
        state: The method's last state. Pass it as `x0` to continue.
        dual: A multiplier y for each `Composed`, `LinearConstraint` or `TV`, in the order written, such that
            0 ∈ ∇f + ∂h + ΣKᵀy.
        infeasibility: ‖Kx − z‖ over the terms g(Kx) that were split, where z is the point at which g was
            taken. It bounds the distance of Kx from a constraint, and is 0 if no term was split.
        error: An estimate of ‖x − x*‖∞/‖x‖∞ with `xtol` or from Newton's method, and otherwise NaN.
    """

    x: PyTree
    value: Array
    residual: Array
    tolerance: Array
    status: Array
    num_steps: Array
    num_trials: Array
    aux: PyTree
    history: History | None
    state: Any
    dual: tuple[PyTree, ...] = ()
    infeasibility: Array | None = None
    error: Array | None = None
    _advice: Array | None = None
    _paths: Array | None = None

    @property
    def converged(self) -> Array:
        """Whether the status is `CONVERGED`."""
        return self.status == Status.CONVERGED.value

    def __repr__(self) -> str:
        numbers = (self.value, self.residual, self.tolerance, self.status, self.num_steps, self.num_trials)
        arrays = all(isinstance(number, jax.Array | np.ndarray | np.generic) for number in numbers)
        if not arrays or is_traced(numbers) or np.asarray(self.status).dtype.kind != "i":
            return f"Solution(x={self.x!r}, value={self.value!r}, status={self.status!r}, ...)"
        value, residual, tolerance, status, steps, trials = map(np.asarray, numbers)
        shapes = str(jax.tree.map(lambda leaf: f"{leaf.dtype}{list(leaf.shape)}", self.x)).replace("'", "")
        taken = FastPath(int(np.max(0 if self._paths is None else self._paths, initial=0)))
        paths = f"\n  fast paths: {(taken & ~FastPath(sum(_NOTES))).describe()}"
        notes = [note for path, note in _NOTES.items() if path in taken]
        advice = np.broadcast_to(0 if self._advice is None else self._advice, status.shape)
        for kind in Status:
            if kind is not Status.CONVERGED and np.any(status == kind):
                notes.append(
                    (f"{kind.name}: " if status.ndim else "") + explain(kind, advice[status == kind].max())
                )
        said = "".join(f"\n  {note}" for note in notes)
        if status.ndim:
            counts = ", ".join(f"{n} {kind.name}" for kind in Status if (n := np.sum(status == kind)))
            return f"Solution({counts}; x: {shapes}; at most {steps.max(initial=0)} steps{paths}){said}"
        kind = Status(int(status))
        digits = 7 if value.itemsize == 4 else 10
        missed = f", infeasibility {self.infeasibility:.2e}" if self.infeasibility else ""
        return (
            f"Solution({kind.name} after {steps} steps and {trials} trials; x: {shapes}\n"
            f"  value {value:.{digits}g}, residual {residual:.2e}, tolerance {tolerance:.2e}{missed}{paths})"
            f"{said}"
        )
