"""What `jaxprox.plot` draws."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_array_equal

import jaxprox
from jaxprox import History, Solution, Status, losses, plot, prox

WEIGHTS = [4.0, 2.0, 1.0]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def made(values, restarts=None):
    """A solution with a known history, padded to five steps. Step k has residual 1/k, L = k and 2k trials."""
    k = np.arange(1, len(values) + 1)

    def padded(column, fill):
        return np.concatenate([column, np.full(5 - len(k), fill)])

    floats = [padded(column, np.nan) for column in (values, 1 / k, k)]
    history = History(*floats, padded(2 * k, -1), padded(restarts or 0 * k, -1))
    numbers = map(np.asarray, (0.0, 0.0, 0.4, Status.CONVERGED.value, len(k), 2 * len(k)))
    return Solution(np.zeros(2), *numbers, None, history, None)


def stacked(*solutions):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *solutions)


def along(x):
    return stacked(*[made([1.0])] * 3).replace(x=x, history=None)


def heights(ax):
    return [list(line.get_ydata()) for line in ax.lines]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.medium
def test_a_real_path_is_drawn_by_all_three():
    rng = np.random.default_rng(0)
    f = losses.LeastSquares(rng.normal(size=(12, 4)), 50 + 3 * rng.normal(size=12), intercept=True)
    sols = jaxprox.path(f, prox.L1, WEIGHTS, history=True, max_steps=200)
    history = jax.tree.map(np.asarray, sols.history)
    lines = plot.convergence(sols, against="trials").lines
    for lane, (line, steps) in enumerate(zip(lines, np.asarray(sols.num_steps), strict=True)):
        assert_array_equal(line.get_xdata(), history.num_trials[lane, :steps])
        assert_array_equal(line.get_ydata(), history.residual[lane, :steps])
    rings = [line for line in plot.lipschitz(sols).lines if line.get_marker() == "o"]
    assert sum(len(line.get_xdata()) for line in rings) == history.restarts.max(axis=1).sum() > 0
    w = np.asarray(sols.x[0])
    assert sorted(heights(plot.path(sols, WEIGHTS))) == sorted(w[::-1, w.any(axis=0)].T.tolist())


def test_one_solution_has_its_residuals_and_tolerance():
    ax = plot.convergence(made([3.0, 2.0]))
    assert heights(ax) == [[1, 0.5], [0.4, 0.4]]
    assert list(ax.lines[0].get_xdata()) == [1, 2]
    assert (ax.get_xlabel(), ax.get_yscale(), legend(ax)) == ("steps", "log", ["tolerance"])


def test_lines_are_named_by_key_position_and_lane():
    one, batch = made([3.0]), stacked(made([3.0]), made([3.0, 2.0]))
    assert legend(plot.convergence({"z": one, "a": batch})) == ["z", "a[0]", "a[1]"]
    assert legend(plot.convergence([one, one])) == ["0", "1"]
    assert legend(plot.convergence(stacked(batch))) == ["[0, 0]", "[0, 1]"]
    assert plot.convergence([one] * 21).get_legend() is None


def test_the_gap_shares_an_optimum_between_solutions_but_not_between_lanes():
    pair = [made([5.0, 3.0]), made([4.0, 1.0])]
    assert_array_equal(heights(plot.convergence(pair, quantity="gap")), [[4, 2], [3, np.nan]])
    assert_array_equal(heights(plot.convergence(stacked(*pair), quantity="gap")), [[2, np.nan], [3, np.nan]])
    assert heights(plot.convergence(pair, quantity="gap", optimum=-1)) == [[6, 4], [5, 2]]
    assert heights(plot.convergence(stacked(*pair), quantity="gap", optimum=[2, 0])) == [[3, 1], [4, 1]]


@pytest.mark.filterwarnings("error")
def test_values_that_are_not_finite_and_empty_histories_leave_gaps():
    ax = plot.convergence([made([np.inf, 3.0, np.nan, 1.0]), made([])], quantity="gap")
    assert_array_equal(heights(ax)[0], [np.nan, 2, np.nan, np.nan])
    assert heights(ax)[1] == []


def test_restarts_are_marked_on_the_estimates():
    ax = plot.lipschitz(made([4.0, 3.0, 2.0, 1.0], restarts=[0, 1, 1, 2]))
    assert heights(ax)[0] == [1, 2, 3, 4]
    assert ax.lines[1].get_xydata().tolist() == [[2, 2], [4, 4]]
    assert legend(ax) == ["restart"]
    assert len(plot.lipschitz(made([1.0])).lines) == 1


W = np.array([[0.0, 0.0, 0.0], [1.0, 0.0, 0.0], [2.0, 0.0, -3.0]])
B = np.full(3, 9.0)


@pytest.mark.parametrize(
    ("solution", "expected"),
    [
        (along(W), [[-3, 0, 0], [2, 1, 0]]),
        (along((W, B)), [[-3, 0, 0], [2, 1, 0]]),
        (along((W[:, None], np.ones((3, 3)))), [[-3, 0, 0], [2, 1, 0]]),
        (along((W, W[:, :1] / 2)), [[-3, 0, 0], [2, 1, 0], [1, 0.5, 0]]),
        (along({"w": W, "b": B}), [[9, 9, 9], [-3, 0, 0], [2, 1, 0]]),
        ((W, B), [[9, 9, 9], [-3, 0, 0], [2, 1, 0]]),
        (along(1j * W), [[3, 0, 0], [2, 1, 0]]),
    ],
    ids=["array", "intercept", "intercepts", "pair", "dict", "bare", "complex"],
)
def test_a_path_has_a_line_for_each_active_coefficient(solution, expected):
    ax = plot.path(solution, WEIGHTS)
    assert heights(ax) == expected
    assert (list(ax.lines[0].get_xdata()), ax.get_xscale()) == ([1, 2, 4], "log")


def test_a_path_names_its_largest_coefficients_and_its_failures():
    solution = along(W).replace(status=np.array([Status.CONVERGED, Status.MAX_STEPS, Status.CONVERGED]))
    ax = plot.path(solution, [2, 1, 0], labels=["a", "b", "c"])
    assert (legend(ax), ax.get_xscale()) == (["c", "a", "not converged"], "linear")
    assert list(ax.lines[-1].get_xdata()) == [1, 1]
    wide = plot.path(np.outer(WEIGHTS, np.arange(13)), WEIGHTS, labels=list("abcdefghijklm"))
    assert (legend(wide), len(wide.lines)) == (list("mlkjihgfed"), 12)


def test_given_axes_are_used_and_returned():
    figure, ax = pyplot.subplots()
    assert plot.convergence(made([1.0]), ax=ax) is plot.lipschitz(made([1.0]), ax=ax) is ax
    assert plot.path(W, WEIGHTS, ax=ax) is ax
    assert pyplot.get_fignums() == [figure.number]


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: plot.convergence(along(W)), ValueError, "history=True"),
        (lambda: plot.lipschitz([along(W)]), ValueError, "history=True"),
        (lambda: plot.convergence(made([1.0]).history), TypeError, "got History"),
        (lambda: plot.convergence({}), ValueError, "empty"),
        (lambda: plot.convergence(made([1.0]), quantity="value"), ValueError, "'residual' or 'gap'"),
        (lambda: plot.convergence(made([1.0]), against="time"), ValueError, "`against`"),
        (lambda: plot.convergence(made([1.0]), optimum=0), ValueError, "quantity='gap'"),
        (lambda: plot.convergence(made([1.0]), quantity="gap", optimum=[0, 1]), ValueError, "each lane"),
        (lambda: jax.jit(plot.convergence)(made([1.0])), TypeError, "traced"),
        (lambda: plot.path(made([1.0]), [2, 1]), ValueError, "batch shape"),
        (lambda: plot.path(W, [2, 1]), ValueError, "leading axis"),
        (lambda: plot.path(W, W), ValueError, "`values`"),
        (lambda: plot.path(W, WEIGHTS, labels=["a"]), ValueError, "1 names for 3"),
    ],
)
def test_bad_input_is_named_and_opens_no_figure(call, error, words):
    with pytest.raises(error, match=words):
        call()
    assert not pyplot.get_fignums()


def test_matplotlib_is_needed_only_to_draw():
    code = "import sys, numpy; sys.modules['matplotlib'] = None\n"
    code += "import jaxprox; jaxprox.plot.path(numpy.ones(1), [1])"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "ImportError: jaxprox.plot needs Matplotlib. Run `pip install 'jaxprox[plot]'`" in result.stderr


def validated(scores, best, failed=()):
    converged = np.ones(np.shape(scores), bool)
    converged[-1, list(failed)] = False
    return jaxprox.CrossValidation(np.asarray(scores), np.nan, made([1.0]), converged, np.asarray(best))


def test_the_error_curve_has_its_means_errors_and_marks():
    ax = plot.cross_validation(validated([[5.0, 1.0, 0.0], [7.0, 5.0, np.inf]], 1, failed=[2]), WEIGHTS)
    mean, _, (bars,) = ax.containers[0]
    assert_array_equal(mean.get_xydata(), [[1, np.nan], [2, 3], [4, 6]])
    np.testing.assert_allclose(bars.get_segments()[1:], [[[2, 1], [2, 5]], [[4, 5], [4, 7]]])
    assert_array_equal([line.get_ydata() for line in ax.lines[:2]], [[0, 1, 5], [np.nan, 5, 7]])
    marks = {line.get_label(): line.get_xdata()[0] for line in ax.lines[3:]}
    assert marks == {"best": 2.0, "not converged": 1.0} and ax.get_xscale() == "log"


def test_the_error_curve_marks_no_best_value_if_none_was_chosen():
    ax = plot.cross_validation(validated(np.ones((2, 2)), -1, failed=[0, 1]), [1.0, 0.0])
    assert "best" not in ax.get_legend_handles_labels()[1] and ax.get_xscale() == "linear"


def test_the_error_curve_needs_one_result_and_its_values():
    result = validated(np.ones((2, 3)), 0)
    with pytest.raises(TypeError, match="must come from"):
        plot.cross_validation(result.solution, WEIGHTS)
    for arguments in [(result, WEIGHTS[:2]), (stacked(result, result), WEIGHTS)]:
        with pytest.raises(ValueError, match="a number for each of its candidates"):
            plot.cross_validation(*arguments)
