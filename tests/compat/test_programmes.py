"""The same quadratic programmes through qpax and JAXopt, and through their drop-ins."""

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import pytest
import qpax
from numpy.testing import assert_allclose

from jaxprox import compat

pytestmark = [pytest.mark.lenient, pytest.mark.medium]

rng = np.random.default_rng(3)
ROOT, q, A, G = (rng.normal(size=shape) for shape in ((5, 5), 5, (2, 5), (6, 5)))
Q, b, h = ROOT @ ROOT.T + np.eye(5), A @ np.full(5, 0.1), G @ np.full(5, 0.1) + 0.05
NO_ROWS = np.zeros((0, 5)), np.zeros(0)
CLASH = np.stack([G[0], -G[0]]), np.array([-1.0, -1.0])


def agree(ours, theirs, atol):
    """Our results have the names of their types, and their values."""
    assert repr(jax.tree.structure(ours)) == repr(jax.tree.structure(theirs))
    for own, other in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        assert np.shape(own) == np.shape(other)
        assert_allclose(own, other, atol=atol, equal_nan=False)


@pytest.mark.quick(1)
@pytest.mark.parametrize("rows", [(A, b, G, h), (*NO_ROWS, G, h), (A, b, *NO_ROWS), (*NO_ROWS, *NO_ROWS)])
def test_solve_qp(rows):
    data = [jnp.asarray(part, jnp.float32) for part in (Q, q, *rows)]
    ours, theirs = (library.solve_qp(*data, solver_tol=1e-4) for library in (compat.qpax, qpax))
    agree(ours[:4], theirs[:4], 2e-3)  # in float32, qpax does not always say that it has converged
    assert ours[4] == 1 and ours[0].dtype == np.float32


@pytest.mark.x64
def test_the_derivative_is_the_limit_of_the_smoothed_one():
    def gradient(library):
        def loss(*data):
            return jnp.sum(jnp.sin(library.solve_qp_primal(*data, solver_tol=1e-10, target_kappa=1e-9)))

        return jax.jit(jax.value_and_grad(loss, range(6)))(Q, 9 * q, A, b, G, h)

    agree(gradient(compat.qpax), gradient(qpax), 1e-5)


@pytest.mark.x64
@pytest.mark.slow
def test_the_elastic_derivative_agrees_with_differences_of_qpax():
    data = [jnp.asarray(part) for part in (Q, 9 * q, G, h, 0.7)]
    moves = [jnp.sin(7 * part) for part in data]

    def theirs(length):
        moved = (part + length * move for part, move in zip(data, moves, strict=True))
        return qpax.solve_qp_elastic_primal(*moved, solver_tol=1e-12)

    ours = jax.jvp(compat.qpax.solve_qp_elastic_primal, data, moves)
    agree(ours, (theirs(0.0), (theirs(1e-5) - theirs(-1e-5)) / 2e-5), 1e-5)


@pytest.mark.x64
@pytest.mark.slow
def test_solve_qp_elastic_in_a_batch():
    def solved(library):
        def one(penalty):
            return library.solve_qp_elastic(Q, 9 * q, G, h - 1, penalty, solver_tol=1e-9)[:7]

        return jax.vmap(one)(jnp.array([0.1, 2.0, 100.0]))

    agree(solved(compat.qpax), solved(qpax), 1e-6)


@pytest.mark.slow
def test_an_infinite_bound_is_no_constraint():
    x, s, z, *_ = compat.qpax.solve_qp(Q, q, A, b, G, np.r_[np.inf, h[1:]])
    assert_allclose(x, qpax.solve_qp(Q, q, A, b, jnp.asarray(G[1:]), jnp.asarray(h[1:]))[0], atol=1e-3)
    assert s[0] == np.inf and z[0] == 0


@pytest.mark.slow
def test_an_infeasible_programme_is_flagged_or_nan():
    assert compat.qpax.solve_qp(Q, q, A, b, *CLASH, return_bad_step=True)[4::2] == (0, False)
    assert np.isnan(compat.qpax.solve_qp_primal(Q, q, A, b, *CLASH)).all()
    assert np.isfinite(compat.qpax.solve_qp_elastic_primal(Q, q, *CLASH, 10.0)).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: compat.qpax.solve_qp(Q, q, A, b, G.T, h), "`G` has shape"),
        (lambda: compat.qpax.solve_qp(Q, q, A, h, G, h), "`b` has"),
        (lambda: compat.qpax.solve_qp(Q, q, A, b, G, h, backend="x"), "`backend`"),
        (lambda: compat.jaxopt.OSQP().run(None, (Q, q)), "`params_eq`"),
        (lambda: compat.jaxopt.OSQP(fun=jnp.dot).run(None, q, (A, b)), "shape of x"),
        (lambda: compat.jaxopt.BoxOSQP(fun=jnp.dot, matvec_Q=jnp.dot), "not both"),
        (lambda: compat.jaxopt.BoxOSQP().run(None, (Q, q), A), "`params_ineq`"),
    ],
)
def test_a_bad_call_gets_a_clear_error(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.x64
@pytest.mark.quick(1)
@pytest.mark.parametrize("rows", [((A, b), (G, h)), (None, (G, h)), ((A, b), None)])
def test_osqp(rows):
    def program(library):
        solver, data = library.OSQP(tol=1e-8), jax.tree.map(jnp.asarray, ((Q, q), *rows))
        params, state = solver.run(None, *data)
        start = solver.init_params(q, *data)
        nearby = jax.tree.map(lambda leaf: leaf + 0.1, params)
        return params, state.status, start, solver.l2_optimality_error(nearby, *data)

    agree(program(compat.jaxopt), program(jaxopt), 1e-6)


@pytest.mark.x64
@pytest.mark.slow
def test_box_osqp_and_its_derivative():
    def program(library):
        solver = library.BoxOSQP(tol=1e-9)

        def loss(*data):
            params, state = solver.run(None, *data)
            nearby = jax.tree.map(lambda leaf: leaf + 0.1, params)
            total = sum(jnp.sum(jnp.sin(leaf)) for leaf in (*params.primal, params.dual_eq))
            return total, (params, state.status, solver.optimality_fun(nearby, *data))

        bounds = np.r_[h[:3] - 0.2, np.full(3, -np.inf)], h
        return jax.grad(loss, (0, 1, 2), has_aux=True)(*jax.tree.map(jnp.asarray, ((Q, q), G, bounds)))

    agree(program(compat.jaxopt), program(jaxopt), 1e-4)


@pytest.mark.x64
@pytest.mark.slow
@pytest.mark.parametrize("form", ["matrices", "matvecs", "fun"])
def test_osqp_on_a_pytree(form):
    c = {"u": jnp.asarray(q), "v": jnp.asarray(-2 * q)}

    def twice(value):
        return {"u": jnp.asarray(value), "v": jnp.asarray(value)}

    def program(library):
        if form == "matrices":
            return library.OSQP(tol=1e-8).run(
                None, (twice(Q), c), (twice(A), twice(b)), (twice(G), twice(h))
            )[0]
        rows = {"matvec_A": lambda M, x: M @ (x["u"] + x["v"]), "matvec_G": lambda _, x: x}
        if form == "matvecs":
            own, data = {"matvec_Q": lambda s, x: jax.tree.map(lambda leaf: s * leaf, x)}, (2.0, c)
        else:
            own, data = {"fun": lambda x, c: sum(jnp.sum((x[k] - c[k]) ** 2) for k in x)}, c
        solver = library.OSQP(tol=1e-8, **rows, **own)
        data = data, (jnp.asarray(A), jnp.asarray(b)), (None, twice(np.full(5, 0.3)))
        return solver.run(solver.init_params(c, *data), *data).params

    agree(program(compat.jaxopt), program(jaxopt), 1e-6)


@pytest.mark.slow
def test_a_loop_of_updates_reaches_the_solution_of_run():
    solver, data = compat.jaxopt.BoxOSQP(), ((Q, q), G, (h - 0.2, h))
    start = solver.init_params(None, *data)
    step = compat.jaxopt.OptStep(start, solver.init_state(start, *data))
    params, state = jax.lax.fori_loop(0, 2, lambda _, step: solver.update(*step, *data), step)
    assert (state.iter_num, state.status) == (2, solver.SOLVED) and state.error < 1e-4
    agree(params, jaxopt.BoxOSQP(tol=1e-5).run(None, *data).params, 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "status", "message"),
    [
        (((Q, q), None, CLASH), jaxopt.BoxOSQP.PRIMAL_INFEASIBLE, "Primal infeasible"),
        (((0 * Q, q), None, (G[:2], h[:2])), jaxopt.BoxOSQP.DUAL_INFEASIBLE, "Dual infeasible"),
    ],
)
def test_osqp_tells_why_there_is_no_solution(data, status, message):
    assert compat.jaxopt.OSQP().run(None, *data).state.status == status
    with pytest.raises(ValueError, match=message):
        compat.jaxopt.OSQP(jit=False).run(None, *data)
