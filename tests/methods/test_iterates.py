"""Each method gives the iterates of its listing, and special cases give those of other methods."""

import jax
import numpy as np
import pytest

from jaxprox import methods
from tests.methods import problems, transcriptions
from tests.methods.runs import EXTRA, RUNS, configured, first_lipschitz, standard_problem, standard_run

pytestmark = pytest.mark.x64


def follow(twin, states, listing):
    """Compares the runs until the listing's tests on values drown in rounding, and gives the last state."""
    least = twin.F(twin.solution)
    for k, (x, lipschitz, estimates) in zip(range(300), listing, strict=False):
        np.testing.assert_allclose(states.x[k], x, rtol=0, atol=1e-9, err_msg=f"step {k + 1}")
        for field, value in {"lipschitz": lipschitz, **estimates}.items():
            np.testing.assert_allclose(
                getattr(states, field)[k], value, rtol=1e-6, err_msg=f"{field}, {k + 1}"
            )
        if twin.F(x) - least < 1e-11:
            break
    assert k >= 15
    return jax.tree.map(lambda column: column[k], states)


@pytest.mark.parametrize(("name", "fixed"), RUNS)
def test_iterates_match_the_listing(name, fixed):
    twin, states = standard_run(name, fixed)
    listing = getattr(transcriptions, name)(twin, first_lipschitz(twin, fixed), fixed, **EXTRA.get(name, {}))
    last = follow(twin, states, listing)
    assert (last.num_trials == last.num_steps) == fixed
    if name in ("free_fista", "restart_fista", "a_reg", "rada_fista", "greedy_fista"):
        assert last.restarts >= 2


@pytest.mark.medium
@pytest.mark.parametrize(
    ("name", "fixed", "options", "exercised"),
    [
        ("fista", False, {"restart": "function"}, lambda state: state.restarts > 0),
        ("fista", True, {"restart": "gradient"}, lambda state: state.restarts > 0),
        ("greedy_fista", True, {"safeguard": 0.2}, lambda state: state.step_factor < 1.3),
        ("rpf_sfista", True, {"chi": 0.3}, lambda state: state.restarts > 1),
        ("rpf_sfista", False, {"chi": 0.3}, lambda state: state.restarts > 0),
        ("a_reg", False, {"chi": 0.3, "boost": 100.0}, lambda state: state.restarts > state.rounds > 0),
        ("a_reg", True, {"epsilon": 1e-3}, lambda state: state.rounds > 1),
    ],
)
def test_options_match_the_listing(name, fixed, options, exercised):
    twin, options = standard_problem(fixed), EXTRA.get(name, {}) | options
    states = problems.run(configured(name, twin, fixed, **options), twin)
    listing = getattr(transcriptions, name)(twin, first_lipschitz(twin, fixed), fixed, **options)
    assert exercised(follow(twin, states, listing))


def test_rada_adapts_after_its_fourth_restart():
    twin = problems.quadratic(0.1)._replace(x0=1e4 * problems.quadratic().x0)
    states = problems.run(methods.RADAFISTA(lipschitz=1.0), twin)
    assert follow(twin, states, transcriptions.rada_fista(twin, 1.0, True)).r < 3.99


@pytest.mark.parametrize(("name", "fixed"), RUNS)
def test_reaches_1e_13_and_stays_finite(name, fixed):
    twin, states = standard_run(name, fixed)
    if fixed and name in ("ista", "fista", "fista_adabt"):  # they neither restart nor use μ
        twin = problems.quadratic(0.05)
        states = problems.run(configured(name, twin, fixed), twin)
    assert twin.residual(states.x[-1]) < 1e-13
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(states))
    assert states.num_steps[-1] == problems.STEPS


def test_acgm_with_a_fixed_step_is_fista_cp():
    acgm, fista_cp = (standard_run(name, True)[1].x for name in ("acgm", "fista_cp"))
    np.testing.assert_allclose(acgm, fista_cp, rtol=0, atol=1e-14)


@pytest.mark.parametrize("name", ["acgm", "fista_cp", "sr2_fista"])
def test_with_no_modulus_it_is_fista(name):
    twin, fista = standard_run("fista", True)
    states = problems.run(configured(name, twin, True, mu_f=0.0, mu_h=0.0), twin)
    np.testing.assert_allclose(states.x, fista.x, rtol=0, atol=1e-11)
