"""What the methods refuse, and what they do where values of F say nothing."""

import jax
import numpy as np
import pytest

import jaxprox
from jaxprox import Status, losses, methods, prox
from tests.methods import problems
from tests.methods.catalogue import FIXED_STEP, KINDS, NEED_VALUES
from tests.methods.runs import configured, standard_run

F = losses.LeastSquares([[1.0, 0.0], [0.0, 2.0]], [3.0, 4.0])


def test_every_name_has_a_public_class():
    assert len(KINDS) == 15
    assert {kind.__name__ for kind in KINDS.values()} | {"Auto", "Newton", "PANOC"} == set(methods.__all__)


@pytest.mark.parametrize("name", FIXED_STEP)
def test_a_plain_function_needs_lipschitz(name):
    with pytest.raises(ValueError, match="lipschitz="):
        jaxprox.solve(lambda x: x**2, prox.SquaredL2(1.0), 1.0, method=name)


@pytest.mark.parametrize("name", NEED_VALUES)
def test_comparing_values_needs_a_value(name):
    with pytest.raises(ValueError, match="Give `Custom` a `value`"):
        jaxprox.solve(F, prox.Custom(lambda v, step: v), method=name)


def test_fgm_needs_a_positive_modulus():
    with pytest.raises(ValueError, match="`mu_f` \\+ `mu_h` to be positive"):
        jaxprox.solve(F, prox.L1(1.0), method="fgm")
    problem = jaxprox.Problem(F, prox.L1(1.0))
    status = jax.jit(lambda mu: methods.FGM(lipschitz=4.0, mu_h=mu).init(problem).status)(0.0)
    assert status == Status.NON_FINITE.value


@pytest.mark.parametrize(
    ("h", "options", "message"),
    [
        (prox.L1(1.0), {}, "strongly convex `f`"),
        (prox.L1(1.0), {"mu_f": 0.0}, "`mu_f` must be positive"),
        (prox.L1(1.0), {"mu_f": 5.0, "lipschitz": 4.0}, "cannot exceed `lipschitz`"),
        (prox.MCP(1.0, 3.0), {"mu_f": 1.0}, "convex `h`"),
    ],
)
def test_prox_item_refuses_what_its_guarantee_does_not_cover(h, options, message):
    with pytest.raises(ValueError, match=message):
        jaxprox.solve(F, h, method="prox_item", **options)


@pytest.mark.parametrize(
    ("name", "option", "value"),
    [
        ("amgs", "mu_f", -1.0),
        ("amgs", "restart", "always"),
        ("fgm", "restart", True),
        ("fista_adabt", "increase", 0.8),
        ("free_fista", "cycle_constant", 0.1),
        ("rpf_sfista", "chi", 1.0),
        ("rpf_sfista", "mu_decrease", 2.0),
        ("a_reg", "boost", 0.5),
        ("rada_fista", "r", 5.0),
        ("greedy_fista", "step_factor", 2.0),
    ],
)
def test_a_bad_option_is_named(name, option, value):
    with pytest.raises(ValueError, match=f"`{option}` must be"):
        jaxprox.solve(F, method=name, **{option: value})


def test_min_lipschitz_is_a_floor():
    twin = problems.logistic()
    states = problems.run(configured("fista_adabt", twin, False, min_lipschitz=0.5), twin)
    assert states.lipschitz.min() == 0.5


@pytest.mark.x64
@pytest.mark.quick(1)
@pytest.mark.parametrize("name", NEED_VALUES)
def test_a_constant_that_hides_the_values_costs_few_steps(name):
    fixed = name in FIXED_STEP
    twin, plain = standard_run(name, fixed)
    f = twin.problem.f
    shifted = twin._replace(problem=jaxprox.Problem(lambda x: f(x) + 1e18, twin.problem.h))
    states = problems.run(configured(name, twin, fixed), shifted)
    usual, needed = (np.argmax(run.residual < 1e-12) for run in (plain, states))
    assert 0 < needed <= 2 * usual
