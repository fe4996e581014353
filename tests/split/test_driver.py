"""A split problem in the one loop: with each method, in a path, watched, and resumed."""

import io

import cvxpy as cp
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxprox
from jaxprox import Status, losses, prox
from jaxprox.methods import _BY_NAME
from tests.driver.support import attempt, compilations, regression
from tests.newton import programmes
from tests.states.cases import FOLDER, data

A, B = regression(20, 8)
F = losses.LeastSquares(A, B)


def fused(weight):
    return prox.TV(weight) + prox.L1(2.0)


def exact(weight, f=F):
    """TV1D has an exact prox, and so needs no splitting."""
    return jaxprox.solve(f, prox.TV1D(weight) + prox.L1(2.0))


def reference(weight):
    x = cp.Variable(8)
    return programmes.reference(cp.sum_squares(A @ x - B) / 2 + weight * cp.tv(x) + 2 * cp.norm1(x), x)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "options"),
    [(name, {}) for name in _BY_NAME]
    + [
        ("fista", {"lipschitz": np.linalg.norm(A, 2) ** 2}),
        ("acgm", {"scaling": True}),
        ("fgm", {"scaling": True}),
    ],
)
def test_each_method_runs_inside(method, options):
    modulus = {"mu_f": np.linalg.norm(A, -2) ** 2} if method in ("fgm", "prox_item") else {}
    sol = jaxprox.solve(F, fused(3.0), method=method, **options, **modulus)
    assert_allclose(sol.x, exact(3.0).x, atol=1e-5)


@pytest.mark.medium
def test_a_path_has_true_zeros_and_compiles_once():
    weights = np.array([5.0, 3, 0.1])
    fits, truth = jaxprox.path(F, fused, weights), np.array([reference(weight) for weight in weights])
    assert_allclose(fits.x, truth, atol=1e-6)
    assert (fits.x[-1] == 0).any() and np.array_equal(fits.x[-1] == 0, np.abs(truth[-1]) < 1e-9)
    with compilations() as seen:
        jaxprox.path(losses.LeastSquares(2 * A, B), fused, 2 * weights)
    assert not seen


@pytest.mark.x64
@pytest.mark.slow
def test_the_history_is_that_of_the_steps(capsys):
    watched = jaxprox.solve(F, fused(3.0), max_steps=2000, history=True, progress=True, scaling=True)
    steps, values = int(watched.num_steps), watched.history.value
    assert np.isnan(values[steps:]).all()
    early = attempt(F, fused(3.0), max_steps=30, scaling=True)
    assert_allclose([values[29], values[steps - 1]], [early.value, exact(3.0).value])
    assert_allclose(watched.history.residual[steps - 1], watched.residual, rtol=1e-3)
    assert "jaxprox" in capsys.readouterr().err


@pytest.mark.x64
@pytest.mark.slow
def test_a_saved_state_goes_on_as_if_it_had_not_stopped():
    run = jax.jit(lambda f, start, steps: jaxprox.solve(f, fused(3.0), start, max_steps=steps, scaling=True))
    sol = run(F, None, 13)
    for _ in range(3):
        jaxprox.save_state(file := io.BytesIO(), sol.state)
        sol = run(F, jaxprox.load_state(io.BytesIO(file.getvalue()), sol.state), 13)
    assert sol.status == Status.MAX_STEPS and sol.num_steps == 52
    assert_allclose(sol.x, run(F, None, 52).x, atol=1e-10)

    other = losses.LeastSquares(A * np.geomspace(1, 30, 8), B[::-1])
    warm = run(other, sol.state, 10_000)
    assert warm.converged
    assert_allclose(warm.x, exact(3.0, other).x, atol=1e-6)

    for h, options in ((prox.L1(1.0), {}), (fused(3.0), {"method": "fista"})):
        with pytest.raises(ValueError, match="to start afresh"):
            attempt(F, h, sol.state, **options)


@pytest.mark.x64
@pytest.mark.slow
def test_an_absolute_tolerance_holds_for_both_residuals():
    sol = jaxprox.solve(F, fused(3.0), rtol=0.0, atol=1e-3, scaling=True)
    assert 1e-7 < max(sol.residual, sol.infeasibility) <= 1e-3
    slope = (A @ np.asarray(sol.x) - B) @ A - np.diff(sol.dual[0][0], prepend=0)
    assert np.linalg.norm(np.where(sol.x == 0, 0, slope + 2 * np.sign(sol.x))) <= 1.0001 * sol.residual


@pytest.mark.slow
@pytest.mark.float32
def test_lanes_that_share_a_constraint_matrix_are_solved_as_each_is_alone():
    rng = np.random.default_rng(0)
    (D, rows), targets = rng.normal(size=(2, 30, 24)), 3 * rng.normal(size=(6, 30))
    h = prox.LinearConstraint(rows, upper=1.0)
    sols = jax.jit(jax.vmap(lambda b: jaxprox.solve(losses.LeastSquares(D, b), h)))(targets)
    assert np.all(sols.status == Status.CONVERGED.value) and sols.num_steps.max() < 2000
    for b, found in zip(targets, sols.x, strict=True):
        x = cp.Variable(24)
        cp.Problem(cp.Minimize(cp.sum_squares(D @ x - b)), [rows @ x <= 1]).solve("CLARABEL")
        assert_allclose(found, x.value, atol=1e-3)


@pytest.mark.slow
def test_a_batched_gradient_lowers_for_accelerators():
    slope = jax.vmap(
        jax.grad(lambda w: jaxprox.solve(F, fused(w) + prox.LinearConstraint(A, upper=9)).x.sum())
    )
    exported = jax.export.export(jax.jit(slope), platforms=("cuda", "tpu"))(np.ones(4))
    assert "stablehlo.dot_general" in exported.mlir_module()


@pytest.mark.devices
@pytest.mark.slow
def test_each_device_solves_its_own_problem():
    mesh, own = jax.make_mesh((4,), ("parts",)), jax.P("parts")
    solve = jax.shard_map(
        lambda w: jaxprox.solve(F, fused(w[0])).x[None], mesh=mesh, in_specs=own, out_specs=own
    )
    weights = np.array([0.1, 1, 3, 5])
    xs = jax.jit(solve)(jax.device_put(weights, jax.NamedSharding(mesh, own)))
    assert_allclose(xs, [exact(weight).x for weight in weights], atol=1e-6)


def stored_problem(start, steps, **options):
    """Its states after first-order and Newton steps are stored, in format version 3. Change nothing."""
    A, b = data(np.float64)
    f = losses.Quantile(A, b, 0.7, intercept=True)
    return attempt(
        f,
        prox.TV(0.5) + prox.LinearConstraint(np.ones(5), 0, 0) + prox.L1(0.1),
        start,
        max_steps=steps,
        **options,
    )


@pytest.mark.versions
@pytest.mark.x64
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "steps", "options"),
    [("split-3", 20, {}), ("split-3", 20, {"scaling": True}), ("newton-3", 6, {})],
)
def test_a_stored_state_still_opens_and_goes_on(name, steps, options):
    fresh, stored = stored_problem(None, 20_000, **options), np.load(FOLDER / f"{name}.npz")
    state = jaxprox.load_state(FOLDER / f"{name}.npz", fresh.state)
    sol = stored_problem(state, 20_000, **options)
    assert np.array_equal(state.x[0], stored[".inner.point.x[0]" if name == "split-3" else ".x[0]"])
    assert state.num_steps == steps and sol.converged and sol.num_steps > steps
    assert_allclose(sol.value, fresh.value, rtol=1e-6)


@pytest.mark.slow
def test_the_first_order_states_of_a_batch_give_newtons_method_their_multipliers():
    def solved(weight, start, **options):
        return jaxprox.solve(F, fused(weight) + prox.LinearConstraint(A, upper=0.1), start, **options)

    weights = np.float32([0.5, 3])
    old, cold = (jax.vmap(lambda w, o=o: solved(w, None, **o))(weights) for o in ({"scaling": True}, {}))
    jaxprox.save_state(file := io.BytesIO(), old.state)
    state = jaxprox.load_state(io.BytesIO(file.getvalue()), cold.state)
    warm = jax.vmap(solved)(weights, state)
    assert_allclose(state.certificate.y[:, -len(A) :], cold.dual[1], atol=0.01)
    assert warm.converged.all() and (warm.num_steps - old.num_steps < cold.num_steps).all()
    assert_allclose(warm.x, cold.x, atol=1e-5)


@pytest.mark.slow
def test_a_first_order_state_that_lacks_a_leaf_is_refused():
    h = fused(0.5) + prox.LinearConstraint(A, upper=0.1)
    old, new = (attempt(F, h, None, max_steps=2, **options).state for options in ({"scaling": True}, {}))
    jaxprox.save_state(file := io.BytesIO(), old.replace(residual=None))
    with pytest.raises(ValueError, match="another method or kind of problem"):
        jaxprox.load_state(io.BytesIO(file.getvalue()), new)


@pytest.mark.slow
def test_a_term_that_is_met_does_not_stiffen_the_others():
    rng = np.random.default_rng(0)
    tables = rng.normal(size=(40, 30, 5)).astype(np.float32)
    targets = (tables @ rng.normal(size=5) + rng.normal(size=(40, 30))).astype(np.float32)
    h = prox.TV(0.5) + prox.LinearConstraint(np.ones(5, np.float32), 0, 0) + prox.L1(0.1)
    fit = jax.jit(
        lambda A, b: jaxprox.solve(losses.Quantile(A, b, 0.7, intercept=True), h, scaling=True).converged
    )
    assert sum(map(bool, map(fit, tables, targets))) >= 38
