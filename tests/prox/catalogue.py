"""Every term, as an `Entry`. `catalogue_structured.ENTRIES` holds the structured terms and the transforms."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

from jaxprox import prox
from tests.prox.catalogue_structured import ENTRIES as STRUCTURED
from tests.prox.entry import THETA, Entry, scaled

__all__ = ["CATALOGUE", "THETA", "Entry", "scaled"]

WEIGHTS = np.array([0.5, 1.0, 0.0, 2.0, 0.25, 1.5])
LABELS = np.array([4, 0, 4, 7, 0, 4])
GROUP_WEIGHTS = np.array([0.5, 1.5, 4.0])
SIGNS = np.array([1.0, -1.0, -1.0, 1.0, 1.0, -1.0])
ANY = {"complex": True, "pytree": True, "degenerate": (0, np.inf)}


def mcp(size, t):
    gamma = 2 + t
    return np.where(size <= gamma * t, t * size - size**2 / (2 * gamma), gamma * t**2 / 2)


def scad(size, t):
    a = 2.5 + t
    middle = (2 * a * t * size - size**2 - t**2) / (2 * (a - 1))
    return np.select([size <= t, size <= a * t], [t * size, middle], (a + 1) * t**2 / 2)


def search(cost, v, step):
    """The minimiser of step·cost(|x|) + ½|x − v|² for each entry, on ever finer grids between 0 and v."""
    size = np.abs(v)
    low, high = np.zeros_like(size), size
    for _ in range(3):
        grid = np.linspace(low, high, 2001)
        best = np.take_along_axis(grid, np.argmin(step * cost(grid) + (grid - size) ** 2 / 2, 0)[None], 0)[0]
        low, high = np.maximum(best - (high - low) / 2000, 0), np.minimum(best + (high - low) / 2000, size)
    return best * np.sign(v)


def searched(name, make, cost, nonnegative=False, **flags):
    """An entry for a nonconvex function of each modulus."""
    return Entry(
        name,
        make,
        brute=lambda v, step, t: search(lambda m: cost(m, t), np.maximum(v, 0) if nonnegative else v, step),
        value=lambda x, t: cost(np.abs(x), t).sum(),
        convex=False,
        **flags,
    )


def best_subset(v, step, t):
    choices = [np.where(np.isin(np.arange(6), pair), v, 0) for pair in np.ndindex(6, 6)]
    return min(choices, key=lambda x: np.linalg.norm(x - v))


def by_label(x):
    return cp.hstack([cp.norm(x[np.flatnonzero(label == LABELS)]) for label in (0, 4, 7)])


def by_row(x):
    return cp.hstack([cp.norm(x[row]) for row in range(x.shape[0])])


def l1(x):
    return cp.sum(cp.abs(x))


def ridge(x):
    return cp.sum_squares(x) / 2


def sparse_group(x, t):
    return t / 2 * l1(x) + t * cp.sum(by_label(x))


def custom(t):
    return prox.Custom(
        lambda v, step, weight: v / (1 + step * weight * t).astype(v.dtype),
        lambda x, weight: weight * t * jnp.vdot(x, x).real / 2,
        params=(2 * t,),
        convexity=2 * t * t,
    )


PENALTIES = [
    Entry("L1", prox.L1, cvxpy=lambda x, t: t * l1(x), **ANY),
    Entry(
        "L1-weighted",
        lambda t: prox.L1(scaled(t, WEIGHTS)),
        cvxpy=lambda x, t: t * WEIGHTS @ cp.abs(x),
        complex=True,
    ),
    Entry(
        "L1-nonnegative",
        lambda t: prox.L1(t, nonnegative=True),
        cvxpy=lambda x, t: (t * l1(x), [x >= 0]),
        degenerate=(0, np.inf),
    ),
    Entry("SquaredL2", prox.SquaredL2, cvxpy=lambda x, t: t * ridge(x), **ANY),
    Entry(
        "ElasticNet",
        lambda t: prox.ElasticNet(t, 2 * t),
        cvxpy=lambda x, t: t * l1(x) + 2 * t * ridge(x),
        **ANY,
    ),
    Entry("L2", prox.L2, cvxpy=lambda x, t: t * cp.norm(x), **ANY),
    Entry(
        "L2-weighted",
        lambda t: prox.L2(scaled(t, WEIGHTS)),
        cvxpy=lambda x, t: t * cp.norm(cp.multiply(WEIGHTS, x)),
        complex=True,
    ),
    Entry("LInf", lambda t: prox.LInf(2 * t), cvxpy=lambda x, t: 2 * t * cp.max(cp.abs(x)), **ANY),
    Entry("Huber", prox.Huber, cvxpy=lambda x, t: cp.sum(cp.huber(cp.abs(x), t)) / 2, **ANY),
    Entry(
        "Hinge",
        lambda t: prox.Hinge(t, SIGNS),
        cvxpy=lambda x, t: t * cp.sum(cp.pos(1 - cp.multiply(SIGNS, x))),
        degenerate=(0, np.inf),
    ),
    Entry(
        "LogBarrier", prox.LogBarrier, cvxpy=lambda x, t: -t * cp.sum(cp.log(x)), pytree=True, degenerate=(0,)
    ),
    Entry(
        "Entropy",
        lambda t: prox.Entropy(t, 1 + t),
        cvxpy=lambda x, t: t * cp.sum(cp.kl_div(x, 1 + t)),
        pytree=True,
        degenerate=(0,),
    ),
    Entry(
        "Entropy-simplex",
        lambda t: t * prox.Entropy(0.5, 1 + t) + prox.Simplex(1 + t),
        cvxpy=lambda x, t: (t / 2 * cp.sum(cp.kl_div(x, 1 + t)), [cp.sum(x) == 1 + t]),
        pytree=True,
        degenerate=(0,),
    ),
    Entry("Custom", custom, cvxpy=lambda x, t: 2 * t * t * ridge(x), complex=True),
    searched("MCP", lambda t: prox.MCP(t, 2 + t), mcp, complex=True, pytree=True, degenerate=(0,)),
    searched("MCP-nonnegative", lambda t: prox.MCP(t, 2 + t, nonnegative=True), mcp, nonnegative=True),
    searched("SCAD", lambda t: prox.SCAD(t, 2.5 + t), scad, complex=True, pytree=True, degenerate=(0,)),
    searched("L0", prox.L0, lambda size, t: t * (size > 0), **ANY),
]

GROUPS = [
    Entry(
        "GroupL1-rows",
        lambda t: prox.GroupL1(2 * t, axis=1),
        (3, 2),
        lambda x, t: 2 * t * cp.sum(by_row(x)),
        complex=True,
        degenerate=(0, np.inf),
    ),
    Entry(
        "GroupL1-labels",
        lambda t: prox.GroupL1(scaled(t, GROUP_WEIGHTS), LABELS),
        cvxpy=lambda x, t: t * GROUP_WEIGHTS @ by_label(x),
        complex=True,
        degenerate=(0, np.inf),
    ),
    Entry(
        "GroupL1-nonnegative",
        lambda t: prox.GroupL1(scaled(t, GROUP_WEIGHTS), axis=-1, nonnegative=True),
        (3, 2),
        lambda x, t: (t * GROUP_WEIGHTS @ by_row(x), [x >= 0]),
    ),
    Entry(
        "SparseGroupL1",
        lambda t: prox.SparseGroupL1(t / 2, t, LABELS),
        cvxpy=sparse_group,
        complex=True,
        degenerate=(0, np.inf),
    ),
    Entry(
        "GroupL2Ball",
        lambda t: prox.GroupL2Ball(2 * t, axis=0),
        (2, 3),
        lambda x, t: [by_row(x.T) <= 2 * t],
        complex=True,
        degenerate=(0, np.inf),
    ),
]

SETS = [
    Entry("NonNegative", lambda t: prox.NonNegative(), cvxpy=lambda x, t: [x >= 0], pytree=True),
    Entry(
        "Box",
        lambda t: prox.Box(-t, 2 * t),
        cvxpy=lambda x, t: [x >= -t, x <= 2 * t],
        pytree=True,
        degenerate=(0, np.inf),
    ),
    Entry("LInfBall", prox.LInfBall, cvxpy=lambda x, t: [cp.abs(x) <= t], **ANY),
    Entry("L2Ball", lambda t: prox.L2Ball(2 * t), cvxpy=lambda x, t: [cp.norm(x) <= 2 * t], **ANY),
    Entry("L1Ball", lambda t: prox.L1Ball(3 * t), cvxpy=lambda x, t: [l1(x) <= 3 * t], **ANY),
    Entry(
        "Simplex",
        lambda t: prox.Simplex(3 * t),
        cvxpy=lambda x, t: [x >= 0, cp.sum(x) == 3 * t],
        pytree=True,
        degenerate=(0,),
    ),
    Entry(
        "KSparse",
        lambda t: prox.KSparse(2),
        brute=best_subset,
        value=lambda x, t: 0.0,
        convex=False,
        complex=True,
        pytree=True,
    ),
]

SUMS = [
    Entry(
        "sum-l1-box",
        lambda t: prox.Box(t / 4, 2 * t) + prox.L1(t),
        cvxpy=lambda x, t: (t * l1(x), [x >= t / 4, x <= 2 * t]),
    ),
    Entry(
        "sum-l1-ridge-nonnegative",
        lambda t: prox.L1(t) + t * prox.SquaredL2(2.0) + prox.NonNegative(),
        cvxpy=lambda x, t: (t * l1(x) + 2 * t * ridge(x), [x >= 0]),
    ),
    Entry(
        "sum-l1-group", lambda t: prox.GroupL1(t, LABELS) + prox.L1(t) * 0.5, cvxpy=sparse_group, complex=True
    ),
    Entry(
        "sum-l1-tv",
        lambda t: prox.L1(t / 2) + prox.TV1D(t),
        cvxpy=lambda x, t: t / 2 * l1(x) + t * l1(cp.diff(x)),
    ),
]

CATALOGUE = [*PENALTIES, *GROUPS, *SETS, *SUMS, *STRUCTURED]
