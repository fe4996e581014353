"""States saved with a release continue in this one. Never regenerate one: see tests/states/cases.py."""

import io
import json
from pathlib import Path

import chex
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import ElasticNet

import jaxprox
from jaxprox import losses, prox
from jaxprox.methods import _BY_NAME
from jaxprox.storage import migration
from tests.sampling import sampled
from tests.states import cases

pytestmark = pytest.mark.versions

STORED = Path(__file__).parent.parent / "stored_states.json"
CASES = [*(name for name in _BY_NAME if name != "prox_item"), "auto on working sets"]
RUNS = {
    f"{file.parent.name}/{name}": record
    for file in sorted(cases.FOLDER.glob("version*/runs.json"))
    for name, record in json.loads(file.read_text("utf-8")).items()
}
QUICK = [
    *("version1/sr2_fista-dictionary-float32", "version1/a_reg", "version1/acgm-batch", "version1/own"),
    *("version1/auto-working-sets", "version1/auto-function-float32", "version1/auto-sum-intercept"),
]


def by_path(state):
    return {jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(state)}


def run(case, start, max_steps):
    """An elastic net on a diagonal design, with its closed-form solution."""
    scales, b, columns = np.array([1.0, 2.0, 0.5]), np.array([3.0, -4.0, 1.0]), 3 if case in _BY_NAME else 512
    f = losses.LeastSquares(scales[:, None] * np.eye(3, columns), b)
    sol = jaxprox.solve(f, prox.ElasticNet(1.0, 0.5), start, method=case.split()[0], max_steps=max_steps)
    return sol, np.sign(b) * np.maximum(abs(scales * b) - 1, 0) / (scales**2 + 0.5)


@pytest.mark.medium
@pytest.mark.x64
@sampled("case", CASES, quick=["auto", "fista"])
def test_a_released_state_continues(case):
    saved = json.loads(STORED.read_text("utf-8"))[case]
    like = jax.eval_shape(lambda: run(case, None, 2)[0].state)
    dtypes = {path: leaf.dtype for path, leaf in by_path(like).items()}
    file = io.BytesIO()
    np.savez(file, **{path: np.array(value, dtypes[path]) for path, value in saved.items()})
    state = jaxprox.load_state(io.BytesIO(file.getvalue()), like)
    sol, exact = run(case, state, 20_000)
    assert sol.converged and sol.num_steps >= state.num_steps > 0
    assert_allclose(sol.x[:3], exact, atol=1e-7)


def test_every_version_and_every_released_method_has_its_files():
    later = [f"version{n}/{name}" for n in range(2, migration.VERSION + 1) for name in cases.LATER]
    assert set(RUNS) == {*(f"version1/{name}" for name in cases.CASES), *later}
    assert json.loads(STORED.read_text("utf-8")).keys() - cases.CASES.keys() == {"auto on working sets"}


def assert_reached(result, expected, atol):
    reached = cases.summary(result)
    assert_allclose(reached.pop("x"), expected["x"], rtol=0, atol=atol)
    assert reached == {name: expected[name] for name in reached}


@pytest.mark.quick(1)
@sampled("name", RUNS, quick=QUICK)
def test_a_released_file_is_whole_and_continues(name):
    case, record, file = cases.CASES[name.split("/")[1]], RUNS[name], cases.FOLDER / f"{name}.npz"
    with case.precision():
        x0, solve = case.solver()
        state = jaxprox.load_state(file, jax.eval_shape(solve, x0, 0).state)
        with np.load(file) as saved:
            stored = {path: saved[path] for path in saved if path.startswith(".")}
        chex.assert_trees_all_equal({path: by_path(state)[path] for path in stored}, stored, strict=True)
        if case.method != "own":  # whose state has no counts
            assert_reached(state, record["saved"], 0)
        if case.method != "auto":
            for steps, expected in zip(cases.FURTHER, record["further"], strict=True):
                assert_reached(solve(state, steps), expected, 200 * np.finfo(case.dtype).eps)
        sol = solve(state, 20_000)
    assert np.all(sol.converged) and np.all(np.asarray(sol.num_steps) > record["saved"]["num_steps"])
    atol = 2e-3 if case.dtype == np.float32 else 2e-6
    wide = case.make in (cases.wide, cases.wide_with_intercept)  # the releases stopped over `atol` short
    assert_allclose(
        cases.summary(sol)["x"], wide_solution(case) if wide else record["solution"], rtol=0, atol=atol
    )


def wide_solution(case):
    (A, b), intercept = cases.data(case.dtype, 512), case.make is cases.wide_with_intercept
    fit = ElasticNet(0.6 / len(b), l1_ratio=5 / 6, fit_intercept=intercept, tol=1e-14, max_iter=10**6)
    fit.fit(np.float64(A), np.float64(b))
    return np.append(fit.coef_, [fit.intercept_] * intercept)


def loaded(name):
    x0, solve = cases.CASES[name].solver()
    return jaxprox.load_state(cases.FOLDER / "version1" / f"{name}.npz", jax.eval_shape(solve, x0, 0).state)


@pytest.mark.medium
@pytest.mark.x64
def test_the_leaves_that_version_1_lacks():
    batch = loaded("auto-batch")  # its lanes started from ones and from zero
    assert np.all(np.any(batch.x, axis=1))
    chex.assert_trees_all_equal(batch.origin.x, np.asarray(batch.x) * [[1], [0]])
    chex.assert_trees_all_equal(batch.checks_gradient, np.zeros(2, bool), strict=True)
    chex.assert_trees_all_equal(batch.metric.diagonal, np.ones((2, 5)), strict=True)
    tree = loaded("auto-dictionary")
    chex.assert_trees_all_equal(tree.origin.x, {"w": np.zeros(5), "c": np.zeros(())}, strict=True)
    chex.assert_trees_all_equal(tree.metric.diagonal, {"w": np.ones(5), "c": np.ones(())}, strict=True)
    earlier = loaded("auto-working-sets").earlier
    chex.assert_trees_all_equal((earlier.origin.x, earlier.checks_gradient), (np.zeros(512), False))


def test_a_named_method_in_version_1_had_no_scaling():
    like = jax.eval_shape(lambda: jaxprox.solve(*cases.loss(np.float64), method="fista", scaling=True).state)
    with pytest.raises(ValueError, match=r"lacks \.metric\.diagonal"):
        jaxprox.load_state(cases.FOLDER / "version1" / "fista.npz", like)


@pytest.mark.x64
@pytest.mark.parametrize(
    ("name", "other", "cause"),
    [
        ("fista", "auto", "another method"),
        ("auto", "own", "another method"),
        ("own", "auto", "another method"),
        ("auto-function", "auto-dictionary", "another method or kind of problem"),
        ("auto-function", "auto-batch", "another shape"),
        ("auto-function-float32", "auto-function", "another precision"),
    ],
)
def test_a_version_1_file_of_another_state_is_refused(name, other, cause):
    x0, solve = cases.CASES[other].solver()
    with pytest.raises(ValueError, match=cause):
        jaxprox.load_state(cases.FOLDER / "version1" / f"{name}.npz", jax.eval_shape(solve, x0, 0).state)


@pytest.mark.x64
def test_renaming_a_field_takes_one_line(monkeypatch):
    state = loaded("auto-working-sets")
    wanted = {path.replace(".origin.", ".start."): leaf for path, leaf in by_path(state).items()}
    rename = migration.Renamed(migration.VERSION + 1, ".origin", ".start")
    monkeypatch.setattr(migration, "CHANGES", [*migration.CHANGES, rename])
    with np.load(cases.FOLDER / "version1" / "auto-working-sets.npz") as saved:
        chex.assert_trees_all_equal(migration.migrated(dict(saved), 1, wanted, type(state)), wanted)
