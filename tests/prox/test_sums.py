"""Which sums are accepted, that each is exact, and Moreau's identity between norms and their dual balls."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxprox
from jaxprox import prox
from tests.driver.support import toy
from tests.prox.catalogue import LABELS, WEIGHTS, by_label, l1, mcp, ridge, search
from tests.prox.entry import THETA, Entry
from tests.prox.probe import STEP, Reference, points

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

TERMS = {
    "l1": (prox.L1(0.3), lambda x: (0.3 * l1(x), [])),
    "weighted": (prox.L1(WEIGHTS), lambda x: (WEIGHTS @ cp.abs(x), [])),
    "ridge": (prox.SquaredL2(0.5), lambda x: (0.5 * ridge(x), [])),
    "net": (prox.ElasticNet(0.3, 0.5), lambda x: (0.3 * l1(x) + 0.5 * ridge(x), [])),
    "group": (prox.GroupL1(0.5, LABELS), lambda x: (0.5 * cp.sum(by_label(x)), [])),
    "max": (prox.LInf(1.0), lambda x: (cp.max(cp.abs(x)), [])),
    "slope": (prox.Slope([0.5, 0.5, 0, 0, 0, 0]), lambda x: (0.5 * cp.sum_largest(cp.abs(x), 2), [])),
    "hinge": (prox.Hinge(), lambda x: (cp.sum(cp.pos(1 - x)), [])),
    "tv": (prox.TV1D(0.4), lambda x: (0.4 * l1(cp.diff(x)), [])),
    "box": (prox.Box(-0.5, 1.0), lambda x: (0, [x >= -0.5, x <= 1])),
    "floor": (prox.Box(0.2, np.inf), lambda x: (0, [x >= 0.2])),
    "shifted": (prox.Translated(prox.L1(0.3), WEIGHTS), lambda x: (0.3 * l1(x - WEIGHTS), [])),
    "plane": (prox.Hyperplane(1.0, 1.0), lambda x: (0, [cp.sum(x) == 1])),
    "positive": (prox.NonNegative(), lambda x: (0, [x >= 0])),
    "ball": (prox.L2Ball(1.0), lambda x: (0, [cp.norm(x) <= 1])),
    "l1ball": (prox.L1Ball(1.0), lambda x: (0, [l1(x) <= 1])),
    "simplex": (prox.Simplex(), lambda x: (0, [x >= 0, cp.sum(x) == 1])),
}
SUMS = "weighted+box weighted+ridge weighted+group weighted+max weighted+ball positive+l1ball simplex+ridge "
SUMS += (
    "weighted+slope hinge+box net+positive tv+box tv+net l1+tv+positive l1+ridge+box weighted+group+positive"
)
SUMS += " box+plane positive+plane box+floor shifted+box box+plane+ridge"
run = jax.jit(lambda term, v: term.prox(v, STEP))


def sum_of(names):
    """The terms, some points, and the prox of the sum there."""
    terms, statements = zip(*(TERMS[name] for name in names.split("+")), strict=True)

    def stated(x, _):
        costs, constraints = zip(*(statement(x) for statement in statements), strict=True)
        return sum(costs), [item for group in constraints for item in group]

    entry = Entry(names, None, cvxpy=stated)
    reference = Reference(entry)
    return terms, [(v, reference.prox(v)) for v in points(entry)[:3]]


@pytest.mark.medium
@pytest.mark.parametrize("names", SUMS.split())
def test_a_sum_is_exact_in_either_order(names):
    terms, pairs = sum_of(names)
    for v, exact in pairs:
        assert_allclose([run(sum(terms), v), run(sum(terms[::-1]), v)], [exact] * 2, atol=2e-5)


def test_a_sum_with_a_concave_penalty():
    term, v = prox.MCP(THETA, 2 + THETA) + prox.L1(0.2) + prox.SquaredL2(1.0), np.linspace(-6, 6, 40)
    assert_allclose(run(term, v), search(lambda m: mcp(m, THETA) + 0.2 * m + m**2 / 2, v, STEP), atol=1e-6)
    assert_allclose(term.convexity, 1 - 1 / (2 + THETA))
    assert (prox.KSparse(2) + prox.NonNegative()).nonconvex


@pytest.mark.medium
@pytest.mark.quick(1)
@pytest.mark.parametrize(
    "names",
    ["plane+box+l1", "group+box", "group+tv", "weighted+simplex", "ball+box", "net+group", "weighted+tv"],
)
def test_only_a_solve_can_use_other_sums(names):
    terms, pairs = sum_of(names)
    with pytest.raises(TypeError, match="is not known exactly, so only `solve`"):
        sum(terms).prox(WEIGHTS)
    for v, exact in pairs:
        x = np.asarray(jaxprox.solve(lambda x, v: toy(x, v) / STEP, sum(terms), 0 * v, args=(v,)).x)
        assert_allclose(x, exact, atol=5e-5)
        assert "box" not in names or (x.min() >= -0.5 and x.max() <= 1)
        assert "l1" not in names or np.array_equal(x == 0, abs(exact) < 1e-5)


def test_errors_say_why():
    with pytest.raises(TypeError, match="Pass a smooth term as `f`"):
        prox.L1(1.0) + np.sum
    with pytest.raises(ValueError, match="`factor` must be"):
        -1 * prox.L1(1.0)


@pytest.mark.parametrize("factor", [2, 2.0, np.float32(2), np.array(2.0), jax.numpy.asarray(2.0)], ids=repr)
def test_a_scalar_multiplies_from_either_side(factor):
    for term in (factor * prox.L1(1.0), prox.L1(1.0) * factor):
        assert_allclose(run(term, np.array([3.0])), 3 - 2 * STEP)


@pytest.mark.x64
@pytest.mark.parametrize(
    ("term", "conjugate"),
    [
        (prox.L1(WEIGHTS), prox.LInfBall(WEIGHTS)),
        (prox.L2(1.5), prox.L2Ball(1.5)),
        (prox.LInf(1.5), prox.L1Ball(1.5)),
        (prox.GroupL1(1.5, LABELS), prox.GroupL2Ball(1.5, LABELS)),
        (prox.SquaredL2(4.0), prox.SquaredL2(0.25)),
        (prox.Huber(1.5), prox.LInfBall(1.5) + prox.SquaredL2(1.0)),
    ],
    ids=lambda term: type(term).__name__,
)
def test_moreau_identity(term, conjugate):
    total = jax.jit(lambda v: term.prox(v, STEP) + STEP * conjugate.prox(v / STEP, 1 / STEP))
    for v in points(Entry("", None), np.complex128):
        assert_allclose(total(v), v, atol=1e-12)
