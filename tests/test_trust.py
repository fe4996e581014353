"""The trial of trust can be trusted: its problems, its reference solutions and its verdicts."""

import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

from benchmarks.trust import derivatives, invariance, report, trial
from benchmarks.trust.__main__ import main, parse, select
from benchmarks.trust.problems import FORMS, KINDS, REGRESSIONS, configuration, generate
from benchmarks.trust.reference import minimise, objective
from benchmarks.trust.solver import smooth_term
from benchmarks.trust.verdict import Answer, Verdict, distance, judge, solution_of

TIGHT = {"tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9, "tol_feas": 1e-9}  # F(x0) may be close to F*


def indices(kind, count, *filters):
    return select(parse(["--kind", kind, "--count", str(count), *filters]))


def cvxpy_solution(kind, problem):
    """The minimiser by an interior-point method, which needs a change to variables of about unit size."""
    A, y, (rows, columns) = problem.A, problem.y, problem.A.shape
    v = cp.Variable(columns)
    if kind == "simplex":
        C = (A - y[:, None]) / np.linalg.norm(A @ problem.x0 - y)
        cp.Problem(cp.Minimize(cp.norm(C @ v)), [v >= 0, cp.sum(v) == 1]).solve(cp.CLARABEL, **TIGHT)
        return np.maximum(v.value, 0) / np.maximum(v.value, 0).sum()
    if kind == "nonnegative":
        norms, size = np.linalg.norm(A, axis=0), np.linalg.norm(y)
        cp.Problem(cp.Minimize(cp.norm(A / norms @ v - y / size)), [v >= 0]).solve(cp.CLARABEL)
        return np.maximum(v.value, 0) * size / norms
    means, spreads, c = A.mean(axis=0), A.std(axis=0), cp.Variable()
    z = (A - means) / spreads @ v + c
    size = {"lasso": y.std(), "logistic": 1.0, "poisson": y.mean()}[kind]
    loss = {
        "lasso": cp.square(z - y / size) / 2,
        "logistic": cp.logistic(z) - cp.multiply(y, z),
        "poisson": cp.exp(z) - cp.multiply(y / size, z),
    }[kind]
    penalty = problem.weight / (problem.scale * size * spreads) @ cp.abs(v)
    # With its default steps, which are longer, Clarabel fails on a wide Poisson fit.
    cp.Problem(cp.Minimize(cp.sum(loss) / rows + penalty)).solve(cp.CLARABEL, max_step_fraction=0.9, **TIGHT)
    x = np.append(v.value / spreads, c.value - means @ (v.value / spreads))
    return size * x if kind == "lasso" else np.append(x[:-1], x[-1] + np.log(size))


def judged(index, x, status="CONVERGED", data=None):
    return judge(index, data or generate(0, index).data, Answer(x, status, 0))


@pytest.mark.parametrize("shape", ["small", "tall", "wide", "large", "batch"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_reference_agrees_with_cvxpy(kind, shape):
    for index in indices(kind, 4, "--shape", shape):
        data = generate(0, index).data
        best, bound, value = minimise(kind, data)
        theirs = value(cvxpy_solution(kind, data))
        decrease = value(data.x0) - theirs
        assert abs(value(best) - theirs) <= 1e-6 * decrease
        assert bound <= theirs + 1e-12 * decrease


@pytest.mark.parametrize("kind", KINDS)
def test_the_reference_certifies_itself(kind):
    for index in indices(kind, 40):
        data = generate(1, index).data
        verdict = judged(index, minimise(kind, data).x, data=data)
        assert verdict.certified and not verdict.fault


def test_the_reference_does_not_use_jax():
    program = "import sys, benchmarks.trust.verdict; assert not {'jax', 'jaxprox'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], cwd=Path(__file__).parent.parent).returncode == 0


def test_a_problem_depends_on_its_seed_and_index_alone():
    keys = [(seed, index) for seed in range(2) for index in range(100)]
    problems = {key: generate(*key) for key in keys}
    for key in reversed(keys):
        np.testing.assert_equal(tuple(generate(*key)), tuple(problems[key]))
    assert len({problem.data.A.tobytes() for problem in problems.values()}) == len(keys)


def test_the_reference_sees_the_numbers_that_the_solver_sees():
    for index in range(20):
        for numbers in generate(0, index).data:
            assert np.array_equal(np.asarray(numbers, configuration(index).dtype).astype(float), numbers)


@pytest.mark.x64
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", KINDS)
def test_the_solver_and_the_reference_have_one_objective(kind, form):
    problem = generate(0, indices(kind, 1)[0]).data
    x = (problem.x0 + minimise(kind, problem).x) / 2
    x = x / x.sum() if kind == "simplex" else x  # x0 is rounded to the problem's precision.
    f = smooth_term(kind, form, problem.A, problem.y, problem.scale)
    value = f((x[:-1], x[-1])) + problem.weight * np.abs(x[:-1]).sum() if kind in REGRESSIONS else f(x)
    np.testing.assert_allclose(value, objective(kind, problem, x), rtol=1e-10)


@pytest.mark.parametrize("kind", KINDS)
def test_a_bad_answer_is_wrong_only_if_vouched_for(kind):
    (index,) = indices(kind, 1)
    x0 = generate(0, index).data.x0
    for x in (x0, np.full_like(x0, np.nan), np.full_like(x0, 1e200)):
        assert judged(index, x).fault and not judged(index, x, "MAX_STEPS").fault
    assert judged(index, x0, "INFEASIBLE").fault == judged(index, x0, "UNBOUNDED").fault == "status"


@pytest.mark.parametrize(("kind", "factor", "shift"), [("nonnegative", 1, -1e-30), ("simplex", 1.001, 0)])
def test_an_infeasible_answer_is_wrong(kind, factor, shift):
    (index,) = indices(kind, 1, "--shape", "wide")
    assert judged(index, factor * minimise(kind, generate(0, index).data).x + shift).fault == "constraint"


@pytest.mark.parametrize(("gap", "fault"), [(1e-2, "x"), (1e-7, "")])
def test_x_is_judged_where_the_data_determine_it(gap, fault):
    """The first two columns nearly agree, so F hardly notices weight that moves between them."""
    (index,) = indices("nonnegative", 1, "--dtype", "float32")
    A = np.random.default_rng(0).normal(size=(50, 5))
    A[:, 1] = A[:, 0] + gap * A[:, 1]
    data = generate(0, index).data._replace(A=A, y=A.sum(axis=1) + 1e-4 * gap * np.cos(np.arange(50)))
    assert judged(index, np.array([1.05, 0.95, 1, 1, 1]), data=data).fault == fault
    assert not judged(index, np.array([1.005, 0.995, 1, 1, 1]), data=data).fault
    assert judged(index, np.array([1.05, 1, 1, 1, 1]), data=data).fault


def test_a_start_that_is_already_the_solution():
    (index,) = indices("logistic", 1)
    data = generate(0, index).data
    data = data._replace(y=np.arange(len(data.y)) % 2.0, weight=1e4 * data.scale)
    assert not judged(index, np.zeros(6), data=data).fault
    assert judged(index, np.eye(6)[-1] * 1e-3, data=data).fault


@pytest.mark.parametrize("name", invariance.CHANGES)
def test_each_change_leaves_the_solution_alone(name, monkeypatch):
    """With modest numbers in place of the vast ones, the reference can solve the changed problem itself."""
    for constant, value in {"VAST": 30.0, "LEVEL": 3.0, "UNIT": 4.0, "STIFF": 1e3}.items():
        monkeypatch.setattr(invariance, constant, value)
    change, kinds = invariance.CHANGES[name]
    compared = 0
    for kind in kinds:
        for index in indices(kind, 3, "--call", "invariance", "--dtype", "float64"):
            found = change(kind, generate(0, index).data)
            if found is not None and (found.data.prices == 1).all():  # the references take no prices
                plain = solution_of(kind, found.twin(found.data)).x
                assert distance(found.back(solution_of(kind, found.data).x), plain) < 1e-2
                compared += 1
    assert compared


def test_the_trial_passes_with_none_wrong_and_99_in_100_converged():
    good = [Verdict(index, "CONVERGED", 10, 1e-3) for index in range(99)]
    failed, wrong = Verdict(99, "MAX_STEPS", 10, np.nan), good[7]._replace(fault="x")
    assert report.passed([*good, failed])
    assert not report.passed([*good[1:], failed]) and not report.passed([*good, wrong])
    assert report.passed([*good, wrong], (1, 1)) and not report.passed(
        [*good, wrong._replace(fault="F")], (1, 1)
    )
    text = report.summary([*good[:7], wrong, *good[8:], failed], seed=0)
    assert "| 100 | 99 | 1 | 1e-03 | 10 |" in text
    assert "- Wrong in x: 1 (indices 7)" in text and "- `MAX_STEPS`: 1 (indices 99)" in text


@pytest.mark.medium
@pytest.mark.parametrize(("options", "code"), [([], 0), (["--rtol", "10"], 1)])
def test_the_command(options, code, tmp_path, capsys):
    filters = ["--kind", "nonnegative", "--form", "loss", "--dtype", "float32", "--shape", "small"]
    assert main(["--count", "10", "--out", str(tmp_path), *filters, *options]) == code
    text = (tmp_path / "trust.md").read_text("utf-8")
    assert text == capsys.readouterr().out and "| nonnegative | float32 | 10 | 10 |" in text


@pytest.mark.parametrize("call", ["gradient", "hessian"])
def test_a_derivative_is_judged_against_the_closed_form(call):
    """On its support, nonnegative least squares is a linear system, whose matrix is quadratic in t."""
    index = indices("nonnegative", 1, "--call", call)[0]
    data = generate(0, index).data
    x = solution_of("nonnegative", data).x
    A, B = data.A[:, x > 0], (derivatives.moved(data, 1.0).A - data.A)[:, x > 0]
    cross, exact = A.T @ B + B.T @ A, np.zeros_like(x)
    first = np.linalg.solve(A.T @ A, B.T @ data.y - cross @ x[x > 0])
    second = np.linalg.solve(A.T @ A, -2 * (cross @ first + B.T @ B @ x[x > 0]))
    exact[x > 0] = first if call == "gradient" else second
    right, size = derivatives.output(data, exact), np.linalg.norm(derivatives.units(data) * exact)
    near, far, nan = (
        trial.judged(index, trial.posed(0, index), Answer(x, "CONVERGED", 0, derivative=right + share * size))
        for share in (0, 0.1, np.nan)
    )
    assert near.error < 1e-3 and not near.fault and far.fault == "derivative"
    assert nan.status == "NaN derivative" and not nan.fault


@pytest.mark.medium
def test_the_default_rtol_gives_the_same_result_when_it_is_passed():
    """Several of these problems reach the level of rounding before they reach `rtol`."""
    chosen = indices("lasso", 40, "--dtype", "float32", "--shape", "tall", "--form", "opaque")
    default, given = (trial.run_group(0, options, chosen) for options in ({}, {"rtol": 1e-6}))
    assert [(v.status, v.steps) for v in given] == [(v.status, v.steps) for v in default]


@pytest.mark.slow
@pytest.mark.parametrize("index", [4_000_217, 4_001_092, 4_000_117, 4_004_419, 4_004_669])
def test_a_residual_that_rounding_hides_certifies_nothing(index):
    """An idle variable or a vast cost drives the penalty up, or a level leaves Newton's method only noise."""
    (verdict,) = trial.run_group(0, {}, [index])
    assert not verdict.fault


@pytest.mark.slow
@pytest.mark.parametrize("numbers", [("66142", "38642", "94942"), ("43546", "31046"), ("2001858", "2003736")])
def test_narrow_valleys_are_never_vouched_for_too_soon(numbers, capsys):
    """Each of these reaches a residual at the level of rounding while F is still too high."""
    main(["--processes", "1", "--index", *numbers])
    assert "- Wrong" not in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("index", [1_002_666, 1_003_452])
def test_a_kinked_loss_with_tiny_multipliers_is_not_passed_early(index):
    """Wide and nearly interpolating, so that a small |ŷ|·|Kx − z| hides a large g(Kx) − g(z)."""
    for options in ({}, {"scaling": True}):
        (verdict,) = trial.run_group(0, options, [index])
        assert verdict.certified and not verdict.fault


@pytest.mark.slow
@pytest.mark.parametrize("index", [1_003_592, 1_005_188])
def test_a_weak_ridge_is_not_passed_as_the_rounding_of_a_penalty(index):
    """The classes are separable, so that only the ridge pulls on an x that is ten times too large."""
    for options in ({}, {"scaling": True}):
        (verdict,) = trial.run_group(0, options, [index])
        assert verdict.certified and not verdict.fault


@pytest.mark.slow
@pytest.mark.parametrize("index", [4_000_919, 4_001_669, 5_001_812])
def test_the_rounding_of_a_vast_row_excuses_no_row_in_other_units(index):
    """Two simplices with a vast cost, and the gradient of a quantile fit that stops at the wrong vertex."""
    (verdict,) = trial.run_group(0, {}, [index])
    assert not verdict.fault and (verdict.converged or index < 5_000_000)
