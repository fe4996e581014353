"""Input as people pass it: the usual forms give the clean result, and mistakes give errors that help."""

import collections
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse

import jaxprox
from jaxprox import Status, losses, methods, path, prox, solve
from tests.driver.support import compilations, regression, toy
from tests.losses import catalogue

A, B = (np.round(3 * part) for part in regression())  # whole numbers, so that every form holds them exactly
Y, X0, H = np.sign(B + 0.5), np.zeros(12), prox.L1(2.0)
F = losses.LeastSquares(A, B)

FORMS = {
    "list": np.ndarray.tolist,
    "tuple": lambda a: tuple(a.tolist()),
    "int": lambda a: a.astype(int),
    "int8": lambda a: a.astype(np.int8),
    "jax int": lambda a: jnp.asarray(a.astype(int)),
    "object": lambda a: a.astype(object),
    "big-endian": lambda a: a.astype(">f8"),
    "long double": lambda a: a.astype(np.longdouble),
    "Fortran order": np.asfortranarray,
    "masked, with no gaps": np.ma.masked_invalid,
    "pandas": lambda a: (pd.DataFrame if a.ndim == 2 else pd.Series)(a),
    "nullable pandas": lambda a: (pd.DataFrame if a.ndim == 2 else pd.Series)(a).convert_dtypes(),
    "pandas, with one name for all columns": lambda a: (
        pd.DataFrame(a, columns=["x"] * a.shape[1]) if a.ndim == 2 else pd.Series(a, name="x")
    ),
    "polars": lambda a: pl.DataFrame(a, orient="row") if a.ndim == 2 else pl.Series(a),
    "polars decimals": lambda a: (pl.DataFrame(a, orient="row") if a.ndim == 2 else pl.Series(a)).cast(
        pl.Decimal(10, 2)
    ),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_of_an_array_gives_the_same_solution(form):
    weights = np.arange(12.0)
    sol = solve(losses.LeastSquares(form(A), form(B)), prox.L1(form(weights)), form(X0))
    np.testing.assert_array_equal(sol.x, solve(F, prox.L1(weights)).x, strict=True)


@pytest.mark.x64
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("name", [*catalogue.MODELS, "Cox", "Quadratic"])
def test_every_loss_reads_every_form(name, form):
    def build(form):
        if name == "Quadratic":
            return losses.Quadratic(form(A[:12]), form(B[:12]))
        y = form(1.0 * (Y > 0) + (name == "Gamma"))
        data = {"Cox": (form(B), y), "Tweedie": (y, 1.5), "NegativeBinomial": (y, 2.0)}.get(name, (y,))
        return getattr(losses, name)(form(A), *data, weights=form(np.abs(B)))

    for found, clean in zip(jax.tree.leaves(build(form)), jax.tree.leaves(build(np.asarray)), strict=True):
        np.testing.assert_array_equal(found, clean)
    assert build(form).dtype == np.float64


@pytest.mark.medium
@pytest.mark.x64
@pytest.mark.parametrize(
    "name", ["big-endian", "long double", "object", "pandas", "nullable pandas", "polars"]
)
def test_the_arguments_of_a_plain_function_are_read_too(name):
    x = solve(toy, H, X0, args=(FORMS[name](B[:12] + 0.5),)).x
    np.testing.assert_allclose(x, H.prox(B[:12] + 0.5), atol=1e-7)


@pytest.mark.medium
@pytest.mark.x64
def test_every_sparse_format_gives_the_dense_solution():
    design = A * (np.abs(A) > 3)
    expected = solve(losses.LeastSquares(design, B), H).x
    np.testing.assert_allclose(
        solve(losses.LeastSquares(scipy.sparse.csc_array(design), B), H).x, expected, atol=1e-8
    )
    gradient = jax.jit(lambda f: jaxprox.Problem(f).gradient(np.ones(12)))
    for kind in ("csr", "csc", "coo", "lil", "dok", "bsr", "dia"):
        for matrix in (scipy.sparse.csr_array(design), scipy.sparse.csr_matrix(design.astype(int))):
            found = gradient(losses.LeastSquares(matrix.asformat(kind), B))
            np.testing.assert_array_equal(found, (design.sum(axis=1) - B) @ design, strict=True)


def test_every_coding_of_two_labels_gives_the_same_solution():
    expected = solve(losses.Logistic(1.0 * (A > 0), Y), prox.L1(0.5)).x
    assert np.any(expected)
    for labels in (Y > 0, (Y > 0).astype(np.uint8), Y.astype(np.float32), pd.Categorical(Y), list(Y > 0)):
        np.testing.assert_array_equal(
            solve(losses.Logistic(A > 0, labels), prox.L1(0.5)).x, expected, strict=True
        )


SINGLE = A.astype(np.float32), B.astype(np.float32)


def _plain(x, A, b):
    return toy(A @ x, b)


@pytest.mark.parametrize(
    ("call", "dtype"),
    [
        (lambda: solve(losses.LeastSquares(*SINGLE), prox.L1(0.1)), np.float32),
        (lambda: solve(np.float64(2) * losses.LeastSquares(*SINGLE), prox.L1(X0), X0), np.float32),
        (lambda: solve(losses.LeastSquares(SINGLE[0], B, weights=B**2, intercept=True)), np.float32),
        (lambda: solve(losses.LeastSquares(A > 0, SINGLE[1])), np.float32),
        (lambda: solve(losses.Logistic(A.astype(int), Y.astype(np.float32))), np.float64),
        (lambda: solve(losses.LeastSquares(SINGLE[0], 1j * B), None, [0] * 12), np.complex64),
        (lambda: solve(losses.LeastSquares(A, 1j * B), None, X0), np.float64),
        (lambda: solve(losses.Quadratic(scipy.sparse.eye_array(40, dtype=int), SINGLE[1])), np.float32),
        (lambda: solve(_plain, H, [0] * 12, args=SINGLE), np.float32),
        (lambda: solve(_plain, H, X0.astype(int), args=(pd.DataFrame(A), pd.Series(B))), np.float64),
        (lambda: path(losses.LeastSquares(*SINGLE), prox.L1, np.array([2.0, 1.0])), np.float32),
    ],
)
def test_the_data_set_the_precision(call, dtype):
    sol = jax.eval_shape(call)
    assert {leaf.dtype for leaf in jax.tree.leaves(sol.x)} == {np.dtype(dtype)}
    assert sol.value.dtype == sol.residual.dtype == np.finfo(dtype).dtype


WITH_INTERCEPT = losses.LeastSquares(A, B, intercept=True)
CLASSES = np.arange(40) % 3

MISTAKES = [
    (lambda: losses.LeastSquares(A.T, B), "`b` has shape .40,.*transposed"),
    (lambda: losses.LeastSquares(A[:, 0], B), r"`A`.*reshape\(-1, 1\)"),
    (lambda: losses.LeastSquares(A, None), "`b` must hold numbers; got NoneType"),
    (lambda: losses.LeastSquares(pd.DataFrame(A).assign(name="a"), B), "`A` must hold numbers"),
    (lambda: losses.LeastSquares(A, np.ma.masked_less(B, 0)), "`b` is a masked array"),
    (lambda: losses.LeastSquares([[1, 2], [3]], [1, 2]), "`A` cannot be read"),
    (lambda: losses.Logistic(A, (Y > 0) + 1), r"`y`.*y == positive_label.*got 2\.$"),
    (lambda: losses.Logistic(A, CLASSES), r"`y`.*successes / trials.*got 2\.$"),
    (
        lambda: losses.Logistic(A, np.maximum(Y, 0) / 2 + np.minimum(Y, 0)),
        "`y` must be labels.*or proportions",
    ),
    (lambda: losses.SquaredHinge(A, CLASSES / 2), "`y` must be labels"),
    (lambda: prox.LinearConstraint(jnp.linalg.norm, upper=1), "`A`.*nonlinear function.*NonlinearConstraint"),
    (lambda: losses.SquaredHinge(A, CLASSES - 1), "`y` must be labels"),
    (lambda: losses.SmoothedHinge(A, Y[:, None]), "`y` has shape .40, 1.*ravel"),
    (lambda: losses.SmoothedHinge(A, Y, -1), "`delta` must be positive"),
    (lambda: losses.Huber(A, B, B), "`delta` must be a scalar"),
    (lambda: losses.Huber(1j * A, B), "needs real data"),
    (lambda: losses.Poisson(A, Y), "`y` must be zero or positive; got -1"),
    (lambda: losses.PoissonKL(A, B**2, X0), "`background` has shape"),
    (lambda: losses.PoissonKL(A, B**2, -1), "`background` must be finite, and zero or positive"),
    (lambda: losses.Multinomial(A, CLASSES + 1), r"`y`.*got \[1. 2. 3.\].*np.unique"),
    (lambda: losses.Multinomial(A, 1e12 * CLASSES), "`y` must hold each of the class numbers"),
    (lambda: losses.Multinomial(A, CLASSES, 2), "`y` must be whole numbers from 0 to 1; got 2"),
    (lambda: losses.Multinomial(A, CLASSES, "3"), "`num_classes` must be an integer"),
    (lambda: losses.Multinomial(A, 1j * CLASSES), "complex `y`"),
    (lambda: losses.Multinomial(A, CLASSES[:, None]), "`y`.*ravel"),
    (lambda: losses.Multinomial(A, np.ones((40, 3))), "`y`.*sum to 1"),
    (lambda: jax.jit(lambda y: losses.Multinomial(A, y))(CLASSES), "`num_classes` is needed"),
    (lambda: jax.jit(lambda: losses.Logistic(A, CLASSES))(), "`y` must be labels"),
    (lambda: losses.Quadratic(A), "`Q` must be square"),
    (lambda: losses.Quadratic(A[:12], B), "`c` has shape .40,"),
    (lambda: losses.Quadratic(A[:12], symmetric="no"), "`symmetric` must be True or False"),
    (lambda: losses.MoreauEnvelope(F), "`term` must be a term.*got LeastSquares"),
    (lambda: losses.MoreauEnvelope(prox.MCP(1, 3)), "`term` must be convex"),
    (lambda: losses.MoreauEnvelope(H, 0), "`step` must be positive"),
    (lambda: -1 * F, "`factor` must be finite, and zero or positive"),
    (lambda: F + 1.0, "add it to `sol.value`"),
    (lambda: F + H, "Pass that as `h`"),
    (lambda: F + WITH_INTERCEPT, "must take the same x"),
    (lambda: solve(losses.LeastSquares(A, B[:, None]), H, X0), "`x0`.*ravel"),
    (lambda: solve(WITH_INTERCEPT, H, X0), r"`x0`.*the pair \(w, b\)"),
    (lambda: solve(losses.Logistic(A, Y), H, 1j * X0), "needs a real variable"),
    (lambda: solve(F, H, X0[:3]), r"`x0`.*\(12,\); got \(3,\)"),
    (lambda: solve(F, H, "zeros"), "`x0` must hold numbers"),
    (lambda: solve(F, prox.L1(X0[:, None])), "`weight` has shape .12, 1"),
    (lambda: solve(F, prox.L1(-1)), "`weight` must be zero or positive"),
    (lambda: solve(F, prox.Box(1, 0)), "lower"),
    (lambda: solve(F, prox.L1), "`h` is the class L1"),
    (lambda: solve(F, [H, H]), "`h` has the structure.*h1 . h2"),
    (lambda: solve(F, jnp.abs), "`h` must be a term.*Custom"),
    (lambda: solve(H, F), "`f` must be smooth"),
    (lambda: solve(losses.LeastSquares), "`f` is the class"),
    (lambda: solve(A, H), "`f` must be a loss"),
    (lambda: solve(F, args=(1,)), "`args` and `has_aux` serve a plain function"),
    (lambda: solve(jnp.sum), "`x0` is needed"),
    (lambda: solve(jnp.sum, H, []), "`x0` holds no array"),
    (lambda: solve(lambda x: x, H, X0), "`f` must return a scalar; got shape .12,.*jnp.sum"),
    (lambda: solve(lambda x: None, H, X0), "`f` must return a real scalar; got NoneType"),
    (lambda: solve(lambda x: (x @ x, 1), H, X0), "Pass `has_aux=True`"),
    (lambda: solve(lambda x: 1j * (x @ x).astype(complex), H, X0), "`f` must return a real float"),
    (lambda: solve(lambda x: np.exp(x).sum(), H, X0), "write it with `jax.numpy`"),
    (lambda: solve(lambda x: x @ x if x[0] > 0 else 0, H, X0), "`jnp.where` in place of `if`"),
    (lambda: solve(jnp.sum, H, X0, has_aux=True), "must return a pair"),
    (lambda: solve(toy, H, X0, args=X0), r"`args` must be a tuple.*\(value,\)"),
    (lambda: path(F, H, [1, 2]), "`make_h` must be a function"),
    (lambda: path(F, prox.L1, 1.0), "`values` must have one leading axis"),
    (lambda: path(F, prox.L1, []), "`values` must have one leading axis"),
    (lambda: path(F, prox.L1, [1, -1]), "`weight` must be zero or positive; got -1"),
    (lambda: path(F, prox.L1, [1, 2], X0[:3]), "`x0`"),
    (lambda: path(F, prox.L1, [1, 2], h=H), "`h`"),
]


def assert_refused(call, message):
    with compilations() as seen, pytest.raises((TypeError, ValueError), match=message):
        call()
    assert not seen


@pytest.mark.parametrize(("call", "message"), MISTAKES, ids=[message[:40] for _, message in MISTAKES])
def test_a_mistake_is_named_before_anything_compiles(call, message):
    assert_refused(call, message)


@pytest.mark.parametrize("name", catalogue.MODELS)
def test_every_linear_model_checks_its_arguments(name):
    build, design, weights = catalogue.MODELS[name].build, catalogue.A, catalogue.WEIGHTS
    assert_refused(lambda: build(design[1:]), r"`[by]` has shape \(24,\), but `A` gives shape \(23,\)")
    assert_refused(lambda: build(design, weights=weights[1:]), r"`weights` has shape \(23,\)")
    assert_refused(lambda: build(design, weights=weights[:, None]), "`weights`.*one weight for each sample")
    assert_refused(
        lambda: build(design, weights=weights - 1), "`weights` must be finite, and zero or positive"
    )
    assert_refused(lambda: build(design, intercept="no"), "`intercept` must be True or False")
    assert_refused(lambda: solve(build(design), H, X0), "`x0`")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "SR2-FISTA"}, "Did you mean 'sr2_fista'"),
        ({"method": methods.FISTA}, "`method`.*call it"),
        ({"method": methods.FISTA(), "lipschitz": 1}, "lipschitz cannot go with a `method` object"),
        ({"lipshitz": 1}, "`lipshitz` is not an option.*Did you mean 'lipschitz'"),
        ({"maxiter": 1}, "Did you mean 'max_steps'"),
        ({"stepsize": 1}, "Did you mean 'lipschitz'"),
        ({"verbose": True}, "Did you mean 'progress'"),
        ({"restart": "gradient"}, "It belongs to sr2_fista"),
        ({"lipschitz": 0}, "`lipschitz` must be positive"),
        ({"lipschitz": 1, "initial_lipschitz": 1}, "Pass only one"),
        ({"rtol": -1}, "`rtol` must be finite, and zero or positive"),
        ({"atol": "1e-3"}, "`atol` must hold numbers; got str"),
        *(({"max_steps": steps}, "`max_steps` must be a whole number") for steps in (-1, 2.5, True, 1j, [5])),
        ({"max_steps": np.inf, "history": True}, "`max_steps` sets the length"),
        ({"adjoint": "implict"}, "`adjoint` must be"),
        ({"throw": "no"}, "`throw` must be True or False"),
    ],
    ids=str,
)
def test_a_bad_option_is_named_by_solve_and_path(options, message):
    assert_refused(lambda: solve(F, H, **options), message)
    assert_refused(lambda: path(F, prox.L1, [2.0, 1.0], **options), message)


def test_a_bad_traced_value_gives_a_failed_status():
    def status(delta, weight, factor, label, lower):
        f = losses.SmoothedHinge(A, jnp.asarray(Y).at[0].set(label), delta, weights=jnp.full(40, weight))
        return jaxprox.solve(factor * f, prox.Box(lower, 0.1)).status

    status, good = jax.jit(status), [1.0, 1.0, 1.0, 1.0, 0.0]
    assert status(*good) == Status.CONVERGED
    for place, bad in enumerate([-1.0, -1.0, -1.0, 2.0, 1.0]):
        for value in (bad, np.nan):
            assert status(*good[:place], value, *good[place + 1 :]) == Status.NON_FINITE, (place, value)


@pytest.mark.medium
@pytest.mark.x64
@pytest.mark.quick(1)
@pytest.mark.parametrize("empty", [None, (), {}, {"inner": None}], ids=str)
def test_a_part_of_x_may_hold_no_array(empty):
    x0 = {"w": np.zeros(2), "bias": empty}
    for h in (
        {"w": H, "bias": None},
        {"w": H, "bias": prox.L2Ball(1.0)},
        {"w": H, "bias": empty},
        prox.L1({"w": 2.0, "bias": empty}),
    ):
        sol = solve(lambda x: toy(x["w"], np.array([3.0, 0.5])), h, x0)
        assert sol.x["bias"] == empty
        np.testing.assert_allclose([*sol.x["w"], sol.value], [1, 0, 4.125], atol=1e-7)


@pytest.mark.medium
@pytest.mark.x64
def test_a_variable_may_have_the_fields_of_a_solution():
    x0 = collections.namedtuple("Variable", "state converged")(0.0, 0.0)
    np.testing.assert_allclose(solve(lambda v: toy(jnp.stack(v), 3.0), H, x0).x, [1, 1], atol=1e-7)


@pytest.mark.medium
@pytest.mark.lenient
def test_integers_in_args_do_not_wrap():
    def f(x, b, order):
        return toy(x[order], b)

    with jax.enable_x64(False):
        sol = solve(f, None, [0, 0], args=(np.array([3_000_000_000, -4_000_000_000]), np.array([1, 0])))
    np.testing.assert_allclose(sol.x, [-4e9, 3e9], rtol=1e-5)


BAD_COLUMNS = {
    "text": (["a"] * 40, "holds 'a'"),
    "one word": (pd.Series([1.0] * 39 + ["n/a"], dtype=object), "holds 'n/a'"),
    "categories": (pd.Categorical(["a", "b"] * 20), "dtype category.*get_dummies"),
    "numbered categories": (pd.Categorical(CLASSES), "dtype category"),
    "dates": (pd.date_range("2020", periods=40), "dtype datetime64"),
    "zoned dates": (pd.date_range("2020", periods=40, tz="UTC"), "dtype datetime64"),
    "durations": (pd.to_timedelta(CLASSES, unit="s"), "dtype timedelta64"),
    "None": (pd.Series([1.0] * 39 + [None], dtype=object), r"missing values \(1 of 40\)"),
    **{
        dtype: (pd.array([1] * 38 + [None] * 2, dtype), r"missing values \(2 of 40\). Fill")
        for dtype in ("Int64", "Float64", "boolean")
    },
}


@pytest.mark.parametrize("name", BAD_COLUMNS)
def test_a_bad_column_is_named(name):
    column, fault = BAD_COLUMNS[name]
    table, words = pd.DataFrame(A[:, :11]).assign(age=column), f"must hold numbers; column 'age' .*{fault}"
    assert_refused(lambda: losses.LeastSquares(table, B), f"`A` {words}")
    assert_refused(lambda: losses.LeastSquares(table[["age"]], B), f"`A` {words}")
    for f in (lambda x, b, data: toy(jnp.dot(data["X"], x), b), lambda x, b, data: toy(data["X"] @ x, b)):
        assert_refused(
            lambda f=f: solve(f, H, X0, args=(B, {"X": table})), rf"`args` at \[1\]\['X'\] {words}"
        )
    if "categories" not in name:
        assert_refused(lambda: losses.LeastSquares(A, table["age"]), f"`b` {words}")


BAD_POLARS_COLUMNS = {
    "text": (pl.Series(["a"] * 40), "holds 'a'"),
    "categories": (pl.Series(["a", "b"] * 20, dtype=pl.Categorical), "dtype Categorical.*get_dummies"),
    "enumeration": (pl.Series(["a", "b"] * 20, dtype=pl.Enum(["a", "b"])), "dtype Enum"),
    "dates": (pl.Series(range(40), dtype=pl.Date), "dtype Date"),
    "instants": (pl.Series(range(40), dtype=pl.Datetime), "dtype Datetime"),
    "times": (pl.Series(range(40), dtype=pl.Time), "dtype Time"),
    "durations": (pl.Series(range(40), dtype=pl.Duration), "dtype Duration"),
    **{
        f"{type(entry).__name__} with nulls": (
            pl.Series([entry] * 38 + [None] * 2),
            r"missing values \(2 of 40\)",
        )
        for entry in (1, 1.5, True)
    },
}


@pytest.mark.parametrize("name", BAD_POLARS_COLUMNS)
def test_a_bad_column_of_polars_is_named_too(name):
    column, fault = BAD_POLARS_COLUMNS[name]
    table = pl.DataFrame(A[:, :11], orient="row").with_columns(age=column)
    words = f"must hold numbers; column 'age' .*{fault}"
    assert_refused(lambda: losses.LeastSquares(table, B), f"`A` {words}")
    assert_refused(lambda: solve(_plain, H, X0, args=(table, B)), rf"`args` at \[0\] {words}")
    assert_refused(lambda: losses.LeastSquares(A, table["age"]), "`b` must hold numbers; column 'age'")


@pytest.mark.lenient
@pytest.mark.parametrize(
    ("f", "warns"),
    [
        (lambda x: toy(x, 3 + 4j), True),
        (lambda x: toy(x, 1j * B[:12]), True),
        (losses.LeastSquares(1j * A, B), True),
        (lambda x: toy(jnp.exp(1j * x), B[:12]), False),
        (lambda x: toy(jnp.fft.fft(x), B[:12]), False),
    ],
)
def test_a_real_start_for_complex_data_gives_a_warning(f, warns):
    for x0, expected in ((X0, warns), (X0 + 0j, False)):
        with warnings.catch_warnings(record=True, action="always") as seen:
            jax.eval_shape(lambda x0=x0: solve(f, H, x0))
        assert ["best real x" in str(warning.message) for warning in seen] == [True] * expected
        assert all(warning.filename == __file__ for warning in seen)


@pytest.mark.medium
@pytest.mark.x64
def test_nan_in_a_table_is_a_number_and_f_may_read_its_own_text():
    gaps = pd.DataFrame({"plain": [1.0, np.nan], "sparse": pd.arrays.SparseArray([np.nan, 2.0])})
    np.testing.assert_array_equal(jaxprox.linops.Dense(gaps).values, [[1, np.nan], [np.nan, 2]])
    table = pd.DataFrame({"name": ["a", "b"], "b": [3.0, 0.5]})
    sol = solve(lambda x, table, name: toy(x, table[name].to_numpy()), H, [0, 0], args=(table, "b"))
    np.testing.assert_allclose(sol.x, [1, 0], atol=1e-7)


def _on_tree(h=None, **changes):
    x0 = {"layer": {"w": X0, "b": 0.0, **changes}}
    return solve(lambda x: toy(x["layer"]["w"], 1.0), h, x0)


KEY = jax.random.key(0)
W, BIAS = r"\['layer'\]\['w'\]", r"\['layer'\]\['b'\]"
PLACES = [
    (lambda: _on_tree(b="zero"), f"`x0` at {BIAS} must hold numbers; got str"),
    (lambda: _on_tree(b=jnp.tanh), f"`x0` at {BIAS} is a function.*close over it"),
    (lambda: _on_tree(b=KEY), f"`x0` at {BIAS} is a PRNG key"),
    (lambda: H({"key": KEY}), r"`x` at \['key'\] must hold numbers; got a PRNG key"),
    (lambda: prox.L1({"layer": {"w": "1", "b": 0}}), f"`weight` at {W} must hold numbers"),
    (lambda: prox.L1({"layer": {"w": 1j, "b": 0}}), f"`weight` at {W} must be real"),
    (lambda: prox.L1({"layer": {"w": 1, "b": -1}}), f"`weight` at {BIAS} must be zero or positive"),
    (lambda: prox.L1(None), "`weight` must hold numbers; got NoneType"),
    (lambda: solve(F, prox.L1([1, None])), r"`weight` must hold numbers.*None at \[1\]"),
    (lambda: _on_tree(prox.L1({"layer": {"w": 1, "b": None}})), f"`weight` at {BIAS} must.*got None"),
    (lambda: _on_tree(prox.L1({"layer": {"w": B**2, "b": 0}})), f"`weight` at {W} has shape .40,"),
    (lambda: _on_tree(prox.L1({"layer": {"w": 1}})), r"`weight` at \['layer'\] has.*is dict\(\['b'\]"),
    (lambda: _on_tree({"layer": {"w": H, "c": H}}), r"`h` at \['layer'\] has.*\(\['c'\].*is dict\(\['b'\]"),
    (lambda: _on_tree({"layer": {"w": (H, H), "b": H}}), f"`h` at {W} has the structure.*x{W} is one array"),
    (lambda: _on_tree({"layer": {"w": prox.L1, "b": H}}), f"`h` at {W} is the class L1"),
    (lambda: _on_tree({"layer": {"w": prox.L1(B**2), "b": H}}), f"term for x{W}: `weight` has shape .40,"),
    (lambda: solve(toy, H, X0, args=(np.ma.masked_less(B, 0),)), r"`args` at \[0\] is a masked array"),
    (lambda: solve(toy, H, X0, args=("1.5",)), r"`args` at \[0\] must hold numbers; got str"),
    (lambda: solve(_plain, H, X0, args=(scipy.sparse.csr_array(A), B)), r"`args` at \[0\] is a SciPy"),
    (lambda: losses.LeastSquares([[1, 2], [3, None]], [1, 2]), r"`A` must hold.*None at \[1, 1\]"),
    (lambda: losses.LeastSquares(A, CLASSES.astype("m8[s]")), "`b` must hold numbers.*timedelta64"),
]


@pytest.mark.parametrize(("call", "message"), PLACES, ids=[message[:50] for _, message in PLACES])
def test_a_bad_leaf_is_named_by_its_path(call, message):
    assert_refused(call, message)
