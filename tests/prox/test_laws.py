"""The laws that every term obeys. A new term joins by an entry in the catalogue."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxprox import prox
from tests.prox.catalogue import CATALOGUE
from tests.prox.entry import THETA
from tests.prox.probe import RANDOM, STEP, Reference, compiled, heading, pack, points

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def over(condition=lambda entry: True):
    chosen = [entry for entry in CATALOGUE if condition(entry)]
    return pytest.mark.parametrize("entry", chosen, ids=[entry.name for entry in chosen])


def has_value(entry):
    return entry.make(THETA).has_value


def differences(function, z):
    move = 1e-6 * heading(z.shape[1])
    return (function(z + move) - function(z - move)) / 2e-6


def check_reference(entry, v, outcome):
    reference = Reference(entry, np.iscomplexobj(v))
    for index in (0, 1, 7, 10):
        assert_allclose(outcome.x[index], reference.prox(v[index]), atol=2e-5)
        expected = reference.value(outcome.x[index])
        if expected is not None and has_value(entry):
            assert_allclose(outcome.value[index], expected, atol=1e-9)


def check_jacobian(outcome):
    """At every point: finite, symmetric, and with eigenvalues from 0 to 1/(1 + step·μ)."""
    assert all(np.isfinite(item).all() for item in (outcome.x, outcome.value, outcome.jacobian))
    jacobian = outcome.jacobian[:, :-1, :-2]
    assert_allclose(jacobian, jacobian.swapaxes(1, 2), atol=1e-9)
    eigenvalues, margin = np.linalg.eigvalsh(jacobian), 1 + STEP * outcome.convexity[0]
    assert eigenvalues.min() > -1e-9
    assert margin <= 0 or eigenvalues.max() * margin < 1 + 1e-9


def test_every_exported_term_has_an_entry():
    exported = {name: getattr(prox, name) for name in prox.__all__}
    terms = {
        name for name, item in exported.items() if isinstance(item, type) and issubclass(item, prox.Term)
    }
    without_prox = {"Composed", "LinearConstraint", "NonlinearConstraint", "TV"}  # see tests/split
    assert terms - {entry.name.split("-")[0] for entry in CATALOGUE} <= {"Term", "Separable", *without_prox}
    assert len({entry.name for entry in CATALOGUE}) == len(CATALOGUE)


@pytest.mark.x64
@pytest.mark.quick(24)
@over()
def test_real_laws(entry):
    """The laws share one test, and so one compilation however the suite is split."""
    run, v = compiled(entry, order=2), points(entry)
    outcome = run(pack(v))
    check_reference(entry, v, outcome)
    check_jacobian(outcome)
    check_domain(entry, v, outcome)
    check_monotone(entry, v, outcome)
    check_derivatives(entry, run, pack(v), outcome)
    check_degenerate(entry, run, v)
    check_float32(entry, v, outcome)


def check_domain(entry, v, outcome):
    if entry.cvxpy is not None and has_value(entry):
        reference = Reference(entry)
        for point, value in zip(v, outcome.value_at_v, strict=True):
            if (expected := reference.value(point)) is not None:
                assert_allclose(value, expected, atol=1e-9)


def check_monotone(entry, v, outcome):
    """Firm nonexpansiveness, and the subgradient inequality, both with the modulus that the term declares."""
    modulus = outcome.convexity[0]
    assert (modulus >= 0) == entry.convex
    assert (modulus == -np.inf) == entry.make(THETA).nonconvex
    x, v = outcome.x.reshape(len(v), -1), v.reshape(len(v), -1)
    dx, dv = x[None] - x[:, None], v[None] - v[:, None]
    if modulus > -np.inf:
        assert np.all((1 + STEP * modulus) * np.sum(dx**2, -1) <= np.sum(dx * dv, -1) + 1e-9)
    if has_value(entry):
        curvature = max(modulus, -1 / STEP)  # a global minimiser of the prox problem has this much
        rise = np.sum((v - x)[:, None] / STEP * dx + curvature / 2 * dx**2, -1)
        assert np.all(outcome.value[None] >= outcome.value[:, None] + rise - 1e-9)


def check_derivatives(entry, run, z, outcome):
    """Both modes and the second order, in v, the step and the parameters."""
    assert np.isfinite(outcome.bend).all()
    assert_allclose(outcome.slope, outcome.jacobian @ heading(z.shape[1]), atol=1e-9)
    assert_allclose(outcome.slope[RANDOM], differences(lambda z: run(z).stacked, z)[RANDOM], atol=1e-6)
    assert_allclose(outcome.bend[RANDOM], differences(lambda z: run(z).jacobian, z)[RANDOM], atol=1e-5)
    if has_value(entry):  # Moreau: the envelope's gradient is (v − x)/step
        gap = z[:, :-2] - outcome.stacked[:, :-1]
        chained = STEP * outcome.jacobian[:, -1, :-2] - np.einsum(
            "pi,pij->pj", gap, outcome.jacobian[:, :-1, :-2]
        )
        assert_allclose(chained[RANDOM], 0, atol=1e-9)


def check_degenerate(entry, run, v):
    """A parameter of zero or infinity gives the limit, with finite derivatives."""
    for theta in entry.degenerate:
        outcome, near = run(pack(v, theta=theta)), run(pack(v, theta=np.clip(theta, 1e-14, 1e9)))
        check_jacobian(outcome)
        assert_allclose(outcome.x, near.x, atol=1e-6)
        assert np.isfinite(outcome.bend).all()


def check_float32(entry, v, outcome):
    run = compiled(entry)
    single = run(pack(v.astype(np.float32)))
    assert_allclose(single.x[RANDOM], outcome.x[RANDOM], atol=2e-5)
    assert_allclose(single.value[RANDOM], outcome.value[RANDOM], rtol=1e-4, atol=1e-4)
    for size in (1, 1e-8, 1e3, 1e8):
        assert np.isfinite(run(pack((size * v).astype(np.float32))).value).all(), size


@pytest.mark.medium
@pytest.mark.x64
@pytest.mark.quick(12)
@over(lambda entry: entry.complex)
def test_complex_laws(entry):
    run, v = compiled(entry, is_complex=True, order=1), points(entry, np.complex128)
    z = pack(v)
    outcome = run(z)
    check_reference(entry, v, outcome)
    check_jacobian(outcome)
    slope = outcome.jacobian @ heading(z.shape[1])
    assert_allclose(slope[RANDOM], differences(lambda z: run(z).stacked, z)[RANDOM], atol=1e-6)
    for theta in entry.degenerate:
        check_jacobian(run(pack(v, theta=theta)))


@over(lambda entry: not entry.complex)
def test_a_real_term_refuses_complex_input(entry):
    with pytest.raises(TypeError, match="real"):
        entry.make(THETA).prox(points(entry, np.complex128)[0])


@pytest.mark.medium
@pytest.mark.x64
@over(lambda entry: entry.pytree)
def test_a_pytree_acts_as_its_entries(entry):
    @jax.jit
    def both(term, v):
        x, tree = term.prox(v, STEP), term.prox({"a": v[:2], "b": v[2:]}, STEP)
        return jnp.append(x, term(x)), jnp.append(jnp.concatenate([tree["a"], tree["b"]]), term(tree))

    assert_allclose(*both(entry.make(THETA), points(entry)[0]), atol=1e-12)


@pytest.mark.parametrize("turn", [1, np.complex64(0.6 + 0.8j)])
def test_an_exact_multiplier_obeys_moreaus_identity(turn):
    u, weights = np.float32([3, -3, 0.5, -0.5, 2, -2, 0]), np.float32([1, 1, 1, 1, 0, np.inf, 1])
    h = prox.Separable({"a": prox.L1(weights), "b": prox.L1(weights, nonnegative=True), "c": None})
    tree = {"a": jnp.asarray(u * turn), "b": jnp.asarray(u), "c": jnp.asarray(u)}
    found, nearest = (
        h.bind(tree).multiplier(tree, jnp.float32(4)),
        h.prox(jax.tree.map(lambda a: a / 4, tree), 0.25),
    )
    for name, own in tree.items():
        assert_allclose(found[name], own - 4 * nearest[name], atol=1e-6)
