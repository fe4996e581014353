"""Runs a catalogue entry on a batch of points, with few compilations, and solves its reference."""

import functools
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

from tests.prox.entry import THETA

STEP = 0.7
RANDOM = slice(0, 4)
"""The points that are in general position. Zeros, ties and points of another size follow."""


def points(entry, dtype=np.float64):
    """Twelve values of v."""
    rng = np.random.default_rng(0)
    v = 1.5 * rng.normal(size=(12, *entry.shape))
    if np.issubdtype(dtype, np.complexfloating):
        v = (v + 1.5j * rng.normal(size=v.shape)) / np.sqrt(2)
    v[4] = 0
    v[5] = 1
    v[6] = 2 * np.eye(*entry.shape) if len(entry.shape) == 2 else 2 * np.sign(v[6].real)
    v[7, ::2] = 0
    v[8] = STEP * THETA * np.sign(v[8].real)
    v[9] = np.round(v[9])
    v[10] *= 0.05
    v[11] *= 20
    return v.astype(dtype)


def pack(v, step=STEP, theta=THETA):
    """Each point as one real vector: v, then the step and theta."""
    flat = np.ascontiguousarray(v).reshape(len(v), -1).view(v.real.dtype)
    return np.column_stack([flat, np.full((len(v), 2), [step, theta], flat.dtype)])


class Outcome(NamedTuple):
    """What a term gives at packed points. Derivatives are those of (x, h(x)) in (v, step, theta)."""

    x: np.ndarray
    value: np.ndarray
    value_at_v: np.ndarray | None
    convexity: np.ndarray
    jacobian: np.ndarray | None = None
    slope: np.ndarray | None = None
    bend: np.ndarray | None = None

    @property
    def stacked(self):
        return np.column_stack([pack(self.x)[:, :-2], self.value])


def heading(size):
    """The direction of `Outcome.slope`, in forward mode, and of `Outcome.bend`, the Jacobian's derivative."""
    return np.random.default_rng(1).uniform(0.5, 1, size) * (-1) ** np.arange(size)


@functools.cache
def compiled(entry, is_complex=False, order=0):
    """packed points -> `Outcome`, with derivatives up to `order`, under jit and vmap."""

    def evaluate(z):
        v = (jax.lax.complex(z[:-2:2], z[1:-2:2]) if is_complex else z[:-2]).reshape(entry.shape)
        term = entry.make(z[-1])
        x = term.prox(v, z[-2])
        assert (x.shape, x.dtype) == (v.shape, v.dtype)
        value = term(x)
        assert (value.shape, value.dtype) == ((), z.dtype)
        flat = jnp.stack([x.real, x.imag], -1) if is_complex else x
        return jnp.append(flat, value), Outcome(x, value, None, term.convexity)

    def with_jacobian(z):
        stacked, pull_back, outcome = jax.vjp(evaluate, z, has_aux=True)
        jacobian = jax.vmap(pull_back)(jnp.eye(stacked.size, dtype=z.dtype))[0]
        return (stacked, jacobian), outcome._replace(jacobian=jacobian)

    def with_bend(z):
        _, (slope, bend), outcome = jax.jvp(with_jacobian, (z,), (heading(z.size),), has_aux=True)
        value_at_v = entry.make(z[-1])(z[:-2].reshape(entry.shape))
        return None, outcome._replace(value_at_v=value_at_v, slope=slope, bend=bend)

    run = jax.jit(jax.vmap(lambda z: (evaluate, with_jacobian, with_bend)[order](z)[1]))
    return lambda z: jax.tree.map(np.asarray, run(z))


class Reference:
    """The prox and the value of an entry by CVXPY or brute force, at `STEP` and `THETA`."""

    def __init__(self, entry, is_complex=False):
        self.entry = entry
        if entry.cvxpy is not None:
            self.x, self.v = (kind(entry.shape, complex=is_complex) for kind in (cp.Variable, cp.Parameter))
            stated = entry.cvxpy(self.x, THETA)
            if not isinstance(stated, tuple):
                stated = (cp.Constant(0), stated) if isinstance(stated, list) else (stated, [])
            self.cost, self.constraints = stated
            objective = STEP * self.cost + cp.sum_squares(self.x - self.v) / 2
            self.problem = cp.Problem(cp.Minimize(objective), self.constraints)

    def prox(self, v):
        if self.entry.cvxpy is None:
            return self.entry.brute(v, STEP, THETA)
        self.v.value = v
        self.problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        return self.x.value

    def value(self, x):
        """h(x), or None if the entry does not say."""
        if self.entry.cvxpy is None:
            return self.entry.value and self.entry.value(x, THETA)
        if len(self.problem.variables()) > 1:
            return None
        self.x.value = x
        with np.errstate(invalid="ignore", divide="ignore"):
            inside = all(np.max(constraint.violation()) < 1e-9 for constraint in self.constraints)
            return np.nan_to_num(self.cost.value, nan=np.inf, posinf=np.inf) if inside else np.inf
