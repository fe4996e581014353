"""The prox and projection functions, against JAXopt's and against closed forms where JAXopt is wrong."""

import inspect

import cvxpy as cp
import jax
import jax.numpy as jnp
import jaxopt as theirs
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from jaxprox.compat import jaxopt as ours
from jaxprox.compat.jaxopt import projection, prox
from jaxprox.compat.jaxopt.native import builder_of
from jaxprox.compat.jaxopt.prox import prox_lasso

X = np.array([1.5, -0.2, 0.7, -2.0, 0.4])
W = np.array([0.5, 1.0, 2.0, 0.3, 1.2])
TREE = {"w": X, "b": np.array(-0.9)}
WEIGHTS = {"w": W, "b": np.array(0.1)}
CASES = [
    ("prox_none", TREE, 0.0),
    ("prox_lasso", TREE, WEIGHTS),
    ("prox_non_negative_lasso", TREE, 0.6),
    ("prox_elastic_net", TREE, (WEIGHTS, WEIGHTS)),
    ("prox_group_lasso", TREE, 0.6),
    ("prox_ridge", TREE, 0.6),
    ("prox_non_negative_ridge", TREE, 0.6),
    ("projection_non_negative", TREE, 0.0),
    ("projection_box", X, (-W, 1.0)),
    ("projection_box", X, (None, 1.0)),
    ("projection_hypercube", X, 0.6),
    ("projection_simplex", X, 2.0),
    ("projection_l1_sphere", X, 6.0),
    ("projection_l1_ball", X, 2.0),
    ("projection_l2_sphere", TREE, 5.0),
    ("projection_l2_ball", TREE, 2.0),
    ("projection_linf_ball", X, 0.6),
    ("projection_hyperplane", TREE, (WEIGHTS, 0.3)),
    ("projection_halfspace", TREE, (WEIGHTS, 0.3)),
    ("projection_affine_set", X, (np.stack([W, W**2]), np.array([1.0, 2.0]))),
    ("projection_box_section", X, (-W, W, W, 0.3)),
]


def find(library, name):
    return getattr(library.prox if name.startswith("prox") else library.projection, name)


def flat(tree):
    return np.asarray(ravel_pytree(tree)[0])


@pytest.mark.medium
@pytest.mark.x64
@pytest.mark.lenient
@pytest.mark.parametrize(("name", "x", "hyperparams"), CASES, ids=[case[0] for case in CASES])
def test_values_and_derivatives_match_jaxopt(name, x, hyperparams):
    scaling = (0.7,) if name.startswith("prox") else ()

    def value_and_derivative(function):
        def run(x, hyperparams):
            y, pull_back = jax.vjp(lambda *both: function(*both, *scaling), x, hyperparams)
            return y, pull_back(jax.tree.map(jnp.cos, x))

        return flat(jax.jit(run)(x, hyperparams))

    expected = value_and_derivative(find(theirs, name))
    iterative = name.endswith(("affine_set", "box_section"))  # JAXopt solves these to about 1e-5
    np.testing.assert_allclose(
        value_and_derivative(find(ours, name)), expected, atol=1e-4 if iterative else 1e-12
    )


@pytest.mark.parametrize(("name", "x", "hyperparams"), CASES, ids=[case[0] for case in CASES])
def test_a_solver_gets_the_term_that_the_function_applies(name, x, hyperparams):
    function = find(ours, name)
    as_prox = function if name.startswith("prox") else prox.make_prox_from_projection(function)

    def both(x):
        return builder_of(as_prox)(x, hyperparams).prox(x, 0.7), as_prox(x, hyperparams, 0.7)

    native, direct = jax.jit(both)(jax.tree.map(np.float32, x))
    assert flat(direct).dtype == np.float32
    np.testing.assert_allclose(flat(native), flat(direct), atol=1e-6)


@pytest.mark.lenient
@pytest.mark.parametrize("approximate", [False, True])
def test_sparse_simplex_matches_jaxopt(approximate):
    def value_and_jacobian(library):
        def project(x):
            return library.projection.projection_sparse_simplex(x, 2, approximate, 3.0)

        return flat(jax.jit(lambda x: (project(x), jax.jacrev(project)(x)))(X))

    np.testing.assert_allclose(value_and_jacobian(ours), value_and_jacobian(theirs), atol=1e-6)


def test_names_and_signatures_are_those_of_jaxopt():
    def described(function):
        return [(p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()]

    for mine, other in ((prox, theirs.prox), (projection, theirs.projection)):
        assert set(mine.__all__) == {name for name in dir(other) if not name.startswith("_")}
        for name in mine.__all__:
            assert described(getattr(mine, name)) == described(getattr(other, name)), name
    for name in ("ProximalGradient", "ProjectedGradient"):
        mine, other = getattr(ours, name), getattr(theirs, name)
        renamed = [
            (n, k, prox.prox_none if d is theirs.prox.prox_none else d) for n, k, d in described(other)
        ]
        assert described(mine) == renamed
        for method in ("init_state", "update", "optimality_fun", "l2_optimality_error"):
            assert described(getattr(mine, method)) == described(getattr(other, method))
    assert ours.OptStep._fields == theirs.OptStep._fields
    assert ours.ProxGradState._fields == theirs._src.proximal_gradient.ProxGradState._fields


def test_defaults_and_containers():
    assert [float(item) for item in prox_lasso([3, -0.5])] == [2.0, 0.0]
    np.testing.assert_allclose(prox.prox_elastic_net(X), np.sign(X) * np.maximum(abs(X) - 1, 0) / 2)
    assert prox_lasso(jnp.ones(2, jnp.bfloat16), 0.5).dtype == jnp.bfloat16


def test_the_cases_that_jaxopt_gets_wrong():
    zero = np.zeros(2)
    np.testing.assert_allclose(prox_lasso(3 + 4j, 1.0), 2.4 + 3.2j)
    np.testing.assert_array_equal(jax.jit(jax.jacrev(prox.prox_group_lasso))(zero), np.zeros((2, 2)))
    np.testing.assert_array_equal(jax.jit(jax.jacrev(projection.projection_l2_ball))(zero), np.eye(2))
    np.testing.assert_array_equal(projection.projection_l1_ball(X, 0.0), 0 * X)
    np.testing.assert_allclose(projection.projection_l1_sphere(np.array([0.5, 0.0])), [0.75, 0.25])
    np.testing.assert_allclose(projection.projection_l2_sphere(zero), [0.5**0.5] * 2)
    np.testing.assert_array_equal(flat(projection.projection_box(TREE, (0, 1))), np.clip(flat(TREE), 0, 1))


S = np.random.default_rng(0).normal(size=(3, 4))
MARGINALS = np.array([1.0, 2, 3]), np.array([2.5, 0, 0.5, 3])


def nearest_plan(S, marginals, entropic):
    P = cp.Variable(S.shape, nonneg=True)
    cost = -cp.sum(cp.entr(P) + cp.multiply(P, S)) if entropic else cp.sum_squares(P - S)
    sums = [cp.sum(P, axis=1) == marginals[0], cp.sum(P, axis=0) == marginals[1]]
    cp.Problem(cp.Minimize(cost), sums).solve(
        cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11
    )
    return P.value


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("prefix", ["", "kl_"])
def test_transport_plans_and_their_gradients(prefix):
    transport, birkhoff = (
        getattr(projection, f"{prefix}projection_{name}") for name in ("transport", "birkhoff")
    )
    plan, change = jax.jvp(lambda t: transport(t * S, MARGINALS), (1.0,), (1.0,))
    above, below = (nearest_plan(t * S, MARGINALS, prefix) for t in (1.01, 0.99))
    np.testing.assert_allclose(plan, nearest_plan(S, MARGINALS, prefix), atol=1e-5)
    np.testing.assert_allclose(change, (above - below) / 0.02, atol=1e-3)
    np.testing.assert_allclose(birkhoff(S[:, :3]), nearest_plan(S[:, :3], np.ones((2, 3)), prefix), atol=1e-5)
    with pytest.raises(ValueError, match="the same total"):
        transport(S, (MARGINALS[0], 2 * MARGINALS[1]))


@pytest.mark.x64
@pytest.mark.slow
@pytest.mark.lenient
def test_a_polyhedron():
    simplex = np.ones((1, 5)), np.ones(1), -np.eye(5), np.zeros(5)
    both = [lambda x: projection.projection_polyhedron(x, simplex), projection.projection_simplex]
    np.testing.assert_allclose(*(jax.jvp(project, (X,), (W,)) for project in both), atol=1e-7)
    empty = (simplex[0], -simplex[1], *simplex[2:])
    with pytest.raises(ValueError, match="The polyhedron is empty"):
        projection.projection_polyhedron(X, empty)
    assert np.isnan(jax.jit(projection.projection_polyhedron)(X, empty)).all()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: prox_lasso(X, -1.0), "zero or positive"),
        (lambda: prox_lasso(X, W[:, None]), "shape"),
        (lambda: prox_lasso(X, 1.0, -1.0), "`scaling`"),
        (lambda: prox.prox_group_lasso(X, W), "`l2reg`"),
        (lambda: prox.prox_elastic_net(X, 1.0), r"\(lam, gamma\)"),
        (lambda: projection.projection_box(X, None), r"\(lower, upper\)"),
        (lambda: projection.projection_sparse_simplex(X, 0), "`max_nz`"),
        (lambda: projection.projection_box_section(X, (-W, W, W, 100.0), True), "BoxHyperplane"),
    ],
)
def test_bad_input_raises(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_bad_traced_input_gives_nan():
    assert np.isnan(jax.jit(prox_lasso)(X, -1.0)).all()
    assert np.isnan(jax.jit(projection.projection_box_section)(X, (-W, W, W, 100.0))).all()
