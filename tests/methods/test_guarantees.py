"""The guarantees in the docstrings hold along real runs."""

import numpy as np
import pytest
from numpy.linalg import norm

from tests.methods import problems
from tests.methods.runs import configured, first_lipschitz, standard_problem, standard_run

K = np.arange(1, 401)
ROUNDING = 1e-14
both = pytest.mark.parametrize("fixed", [True, False])


def radius(twin):
    return norm(twin.x0 - twin.solution) ** 2


def largest(states):
    return np.maximum.accumulate(states.lipschitz[: K.size])


def assert_below(twin, states, bound):
    assert np.all(problems.gaps(twin, states) <= bound + ROUNDING)


def without_moduli(name, fixed):
    twin = standard_problem(fixed)
    return twin, problems.run(configured(name, twin, fixed, mu_f=0.0, mu_h=0.0), twin)


@pytest.mark.medium
@pytest.mark.x64
@both
def test_ista(fixed):
    twin, states = standard_run("ista", fixed)
    assert_below(twin, states, largest(states) * radius(twin) / (2 * K))
    assert np.all(np.diff(problems.gaps(twin, states)) <= ROUNDING)


@both
def test_fista(fixed):
    twin, states = standard_run("fista", fixed)
    assert_below(twin, states, 2 * largest(states) * radius(twin) / (K + 1) ** 2)


@both
def test_fista_adabt(fixed):
    twin, states = standard_run("fista_adabt", fixed)
    mean = (np.cumsum(states.lipschitz[: K.size] ** -0.5) / K) ** -2
    start = radius(twin) + 2 * (twin.F(twin.x0) - twin.F(twin.solution)) / first_lipschitz(twin, fixed)
    assert_below(twin, states, 2 * mean / K**2 * start)


@pytest.mark.medium
@pytest.mark.x64
@pytest.mark.parametrize(("name", "fixed"), [("acgm", True), ("acgm", False), ("fista_cp", True)])
def test_theorem_4_of_acgm(name, fixed):
    twin, states = standard_run(name, fixed)
    q = (twin.mu_f + twin.mu_h) / (largest(states) + twin.mu_h)
    rate = np.minimum(4 / (K + 1) ** 2, (1 - np.sqrt(q)) ** (K - 1))
    assert_below(twin, states, rate * (largest(states) - twin.mu_f) * radius(twin) / 2)
    twin, states = without_moduli(name, fixed)
    assert_below(twin, states, 2 * largest(states) * radius(twin) / (K + 1) ** 2)


@pytest.mark.x64
def test_fgm():
    twin, states = standard_run("fgm", True)
    mu = twin.mu_f + twin.mu_h
    start = twin.F(twin.x0) - twin.F(twin.solution) + mu / 2 * radius(twin)
    assert_below(twin, states, (1 - np.sqrt(mu / (twin.lipschitz + twin.mu_h))) ** K * start)


@pytest.mark.medium
@pytest.mark.x64
@pytest.mark.parametrize("make", [problems.quadratic, lambda: problems.quadratic(0.1), problems.logistic])
def test_prox_item(make):
    twin = make()
    states, q = problems.run(configured("prox_item", twin, True), twin), twin.mu_f / twin.lipschitz
    factor = states.s[: K.size] / (states.s[: K.size] + q)  # 1/(1 + qA)
    assert np.all(
        norm(states.x[: K.size] - twin.solution, axis=1) ** 2 <= factor * radius(twin) + ROUNDING**2
    )
    assert factor[-1] / factor[-2] == pytest.approx((1 - np.sqrt(q)) ** 2, rel=1e-6)
    assert q != 0.1 or factor[9] == pytest.approx(0.001025727228, rel=1e-9)


@pytest.mark.medium
@pytest.mark.x64
@both
def test_amgs(fixed):
    for twin, states in (without_moduli("amgs", fixed), standard_run("amgs", fixed)):
        s = states.s[: K.size]
        assert_below(twin, states, s * radius(twin) / 2)
        assert np.all(s <= 2 * largest(states) / K**2)
    root = np.sqrt((twin.mu_f + twin.mu_h) / (2 * largest(states)))
    assert np.all(s[:50] <= (s[0] * (1 + root) ** (-2.0 * (K - 1)))[:50])
    assert states.lipschitz[:50].max() <= 2 * twin.lipschitz


@pytest.mark.x64
@both
@pytest.mark.parametrize(
    "make",
    [
        problems.quadratic,
        lambda: problems.quadratic(-0.05, 0.055),
        lambda: problems.quadratic(0.025, gamma=50.0),
        lambda: problems.quadratic(0.02, gamma=50.0),
    ],
    ids=["convex terms", "weakly convex f", "weakly convex h", "moduli cancel"],
)
def test_the_energy_of_sr2_fista_never_rises(make, fixed):
    twin = make()
    states = problems.run(configured("sr2_fista", twin, fixed), twin)
    mu, sigma, s = twin.mu_f + twin.mu_h, states.sigma[0], states.s[: K.size]
    to_x, to_v = (norm(x[: K.size] - twin.solution, axis=1) ** 2 for x in (states.x, states.vertex.x))
    energy = (problems.gaps(twin, states) - (mu - sigma) / 2 * to_x) / s + (1 + (mu - sigma) / s) * to_v
    assert np.all(np.diff(energy, prepend=radius(twin)) <= ROUNDING / s)
    assert_below(twin, states, (mu / sigma if mu else 1) * s * radius(twin))
    if fixed and mu:
        rate = np.log(s[-2] / s[-1])
        assert rate == pytest.approx(np.sqrt(2 * mu / (twin.lipschitz - twin.mu_f)), rel=0.01)


@pytest.mark.medium
@pytest.mark.x64
@pytest.mark.parametrize(
    ("name", "fixed", "rho"),
    [("free_fista", True, 0.8), ("free_fista", False, 0.8), ("restart_fista", True, 1.0)],
)
def test_cycles_estimate_kappa_from_above(name, fixed, rho):
    twin, states = standard_run(name, fixed)
    kappa, last = (twin.mu_f + twin.mu_h) / twin.lipschitz, np.argmax(states.residual < 1e-14)
    assert kappa < states.kappa[-1] < np.inf
    assert np.all(states.kappa[1:] <= states.kappa[:-1])
    assert states.length[:last].max() <= 2 * 6.38 / np.sqrt(rho * kappa)
    ends = problems.gaps(twin, states)[np.diff(states.restarts[: K.size], prepend=0) > 0]
    assert ends.size > 3
    assert np.all(np.diff(ends) <= ROUNDING)


@pytest.mark.medium
@pytest.mark.x64
@both
def test_rpf_sfista_never_restarts_once_mu_is_low_enough(fixed):
    twin = standard_problem(fixed)
    states = problems.run(configured("rpf_sfista", twin, fixed, mu_decrease=0.5, chi=0.3), twin)
    mu, last = twin.mu_f + twin.mu_h, np.argmax(states.residual < 1e-12)
    assert last > 0
    assert states.mu[last] >= mu / 2
    assert states.lipschitz[:last].max() <= 2 * 1.25 * twin.lipschitz / 0.7
    assert np.all(np.diff(states.objective) <= ROUNDING)


@pytest.mark.medium
@pytest.mark.x64
@both
def test_the_centres_of_a_reg_descend(fixed):
    twin, states = standard_run("a_reg", fixed)
    values = [twin.F(x) for x in (twin.x0, *states.center.x[: K.size])]
    assert np.all(np.diff(values) <= ROUNDING)
    np.testing.assert_allclose(states.delta[: K.size], 0.1 * 0.5 ** states.rounds[: K.size])
