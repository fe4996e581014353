"""Pictures of a solve. They need Matplotlib: `pip install 'jaxprox[plot]'`.

Each function draws on `ax`, or on a new figure, and returns the axes. Call them outside `jit`.
"""

from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxprox.numerics.dtypes import PyTree, is_traced
from jaxprox.results.cross_validation import CrossValidation
from jaxprox.results.solution import History, Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "cross_validation", "lipschitz", "path"]

_Solutions = Solution | Sequence[Solution] | Mapping[Any, Solution]
_LEGEND_ROWS = 10  # the length of Matplotlib's cycle of colours


class _Run(NamedTuple):
    """One solve, or one lane of a batch, with its history cut to the steps taken."""

    label: str
    lane: tuple[int, ...]
    history: History
    tolerance: float


def _axes(ax: "Axes | None") -> "Axes":
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("jaxprox.plot needs Matplotlib. Run `pip install 'jaxprox[plot]'`.") from error
        ax = pyplot.subplots(layout="constrained")[1]
    ax.grid(True, alpha=0.25)
    return ax


def _on_host(tree: PyTree, name: str) -> PyTree:
    if is_traced(tree):
        raise TypeError(f"`{name}` is traced. Return it from the transformed function, and plot it outside.")
    return jax.tree.map(np.asarray, tree)


def _runs(solutions: Any) -> list[_Run]:
    if isinstance(solutions, list | tuple):
        solutions = dict(enumerate(solutions))
    named = solutions if isinstance(solutions, Mapping) else {"": solutions}
    runs = []
    for name, solution in named.items():
        if not isinstance(solution, Solution):
            raise TypeError(
                f"`solutions` must be a Solution, or a list or dict of them; got {type(solution).__name__}."
            )
        if solution.history is None:
            raise ValueError("`solutions` holds a Solution with no history. Solve with `history=True`.")
        history, tolerance = _on_host((solution.history, solution.tolerance), "solutions")
        for lane in np.ndindex(tolerance.shape):
            taken = jax.tree.map(itemgetter((*lane, history.num_trials[lane] >= 0)), history)
            runs.append(_Run(f"{name}{list(lane) or ''}", lane, taken, float(tolerance[lane])))
    if not runs:
        raise ValueError("`solutions` is empty. Pass at least one Solution.")
    return runs


def _choose(name: str, given: str, *choices: str) -> None:
    if given not in choices:
        raise ValueError(f"`{name}` must be {' or '.join(map(repr, choices))}; got {given!r}.")


def _curves(ax: "Axes", runs: list[_Run], heights: Sequence[Any], against: str) -> list[Any]:
    """One line a run on a log scale, broken where that scale has no place for the height."""
    lines = []
    for i, (run, height) in enumerate(zip(runs, heights, strict=True)):
        cost = run.history.num_trials if against == "trials" else np.arange(1, len(height) + 1)
        shown = np.where(np.isfinite(height) & (height > 0), height, np.nan)
        dashes = ("-", "--", "-.")[i // _LEGEND_ROWS % 3]
        lines += ax.plot(cost, shown, ls=dashes, marker="." if len(cost) < 20 else "", label=run.label)
    ax.set(xlabel="trials (prox evaluations)" if against == "trials" else "steps", yscale="log")
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", integer=True)
    return lines


def _legend(ax: "Axes") -> None:
    """Beside the axes if it is long, and none if it would name more lines than the eye can tell apart."""
    count = len(ax.get_legend_handles_labels()[1])
    if 0 < count <= 5:
        ax.legend(fontsize="small")
    elif 0 < count <= 2 * _LEGEND_ROWS:
        ax.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)


def _gaps(runs: list[_Run], optimum: ArrayLike | None) -> list[Any]:
    if optimum is None:
        least: dict[tuple[int, ...], float] = {}
        for run in runs:
            values = np.asarray(run.history.value)
            least[run.lane] = values[np.isfinite(values)].min(initial=least.get(run.lane, np.inf))
        return [np.where(np.isfinite(r.history.value), r.history.value, np.nan) - least[r.lane] for r in runs]
    given = np.asarray(optimum, float)
    if given.ndim and {run.lane for run in runs} != set(np.ndindex(given.shape)):
        raise ValueError(f"`optimum` has shape {given.shape}. Pass a scalar, or a value for each lane.")
    return [run.history.value - given[run.lane if given.ndim else ()] for run in runs]


def convergence(
    solutions: _Solutions,
    *,
    quantity: Literal["residual", "gap"] = "residual",
    against: Literal["steps", "trials"] = "steps",
    optimum: ArrayLike | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draws the residual, or the gap F − F*, on a log scale. A single solve's tolerance is a dotted line.

    Args:
        solutions: A `Solution` made with `history=True`, a list of them, or a dict from labels to them.
            One from `vmap` or `jaxprox.path` gives a line for each lane.
        quantity: "residual" or "gap".
        against: "steps", or "trials", which counts rejected steps too and so compares methods more fairly.
        optimum: F* for the gap: a scalar, or one for each lane. By default the solutions are taken to be of
            one problem (lane by lane, if batched), and F* is the least value that any of them reached.
        ax: The axes to draw on. Default: those of a new figure.

    Examples:
        >>> f = losses.LeastSquares([[1.0, 2.0], [0.0, 1.0]], [3.0, 0.5])
        >>> jaxprox.plot.convergence(jaxprox.solve(f, prox.L1(0.1), history=True)).get_ylabel()
        'residual'
    """
    _choose("quantity", quantity, "residual", "gap")
    _choose("against", against, "steps", "trials")
    if optimum is not None and quantity != "gap":
        raise ValueError("`optimum` has no bearing on the residual. Pass `quantity='gap'` with it.")
    runs = _runs(solutions)
    heights = _gaps(runs, optimum) if quantity == "gap" else [run.history.residual for run in runs]
    ax = _axes(ax)
    lines = _curves(ax, runs, heights, against)
    if quantity == "residual" and len(runs) == 1 and 0 < runs[0].tolerance < np.inf:
        ax.axhline(runs[0].tolerance, color=lines[0].get_color(), ls=":", label="tolerance")
    ax.set_ylabel("residual" if quantity == "residual" else "F − F*")
    _legend(ax)
    return ax


def lipschitz(solutions: _Solutions, *, ax: "Axes | None" = None) -> "Axes":
    """Draws the estimate of L that each step used, with a ring on each step that restarted the momentum.

    Where "auto" scales its steps to the columns of A, L is that of the scaled problem.

    Args:
        solutions: As for `convergence`.
        ax: The axes to draw on. Default: those of a new figure.
    """
    runs = _runs(solutions)
    ax, label = _axes(ax), "restart"
    lines = _curves(ax, runs, [run.history.lipschitz for run in runs], "steps")
    for run, line in zip(runs, lines, strict=True):
        line.set_linewidth(1)
        if (restarted := np.diff(run.history.restarts, prepend=0) > 0).any():
            rings = line.get_xydata()[restarted].T
            ax.plot(*rings, "o", mfc="white", mew=1.5, color=line.get_color(), zorder=3, label=label)
            label = "_restart"  # named once in the legend
    ax.set_ylabel("estimate of L")
    _legend(ax)
    return ax


def _mark_failures(ax: "Axes", values: np.ndarray) -> None:
    for i, value in enumerate(values):
        ax.axvline(value, color="red", ls=":", lw=1, label="_not converged" if i else "not converged")


def _coefficients(solution: Any, count: int) -> np.ndarray:
    """A row for each point of the path, and a column for each entry of x."""
    x = _on_host(solution.x if isinstance(solution, Solution) else solution, "solution")
    leaves = jax.tree.leaves(x)
    if isinstance(solution, Solution):
        if solution.status.shape != (count,):
            raise ValueError(
                f"`solution` has the batch shape {solution.status.shape} for {count} `values`. "
                "Pass the result of one `jaxprox.path`, and the values that it was given."
            )
        pair = type(x) is tuple and len(x) == len(leaves) == 2 and leaves[0].ndim > 1
        if pair and leaves[1].shape[1:] in ((), leaves[0].shape[2:]):
            leaves = leaves[:1]
    if {leaf.shape[:1] for leaf in leaves} != {(count,)}:
        raise ValueError(
            f"`solution` has the shapes {[leaf.shape for leaf in leaves]} for {count} `values`. "
            "Pass arrays whose leading axis is the path."
        )
    return np.hstack([(abs(leaf) if np.iscomplexobj(leaf) else leaf).reshape(count, -1) for leaf in leaves])


def path(
    solution: Solution | PyTree,
    values: ArrayLike,
    *,
    labels: Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draws each coefficient that is ever nonzero against `values`, on a log scale if those are positive.

    A complex coefficient is drawn as its modulus. A red dotted line marks a solve that did not converge.

    Args:
        solution: The result of `jaxprox.path`, or of `solve` under `vmap`; it needs no history. Every leaf
            of x is drawn, except the intercept of a pair (w, b). To choose for yourself, pass any array or
            pytree with the path as its leading axis, such as `solution.x`.
        values: The weight at each point of the path.
        labels: A name for each coefficient. The legend has the ten that grow largest.
        ax: The axes to draw on. Default: those of a new figure.
    """
    along = np.asarray(_on_host(values, "values"))
    if along.ndim != 1 or not along.size:
        raise ValueError(
            f"`values` must hold one number for each point of the path; got shape {along.shape}."
        )
    table = _coefficients(solution, len(along))
    names = None if labels is None else [str(label) for label in labels]
    if names is not None and len(names) != table.shape[1]:
        raise ValueError(
            f"`labels` has {len(names)} names for {table.shape[1]} coefficients. Pass one for each."
        )
    ax, order = _axes(ax), np.argsort(along)
    sizes = np.where(np.isfinite(table), abs(table), 0).max(axis=0)
    for rank, j in enumerate(np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]):
        style: dict[str, Any] = {}
        if names is not None:
            style = {"label": names[j]} if rank < _LEGEND_ROWS else {"color": "0.75", "lw": 0.8, "zorder": 1}
        ax.plot(along[order], table[order, j], **style)
    if isinstance(solution, Solution):
        _mark_failures(ax, along[~np.asarray(solution.converged)])
    ax.set(xlabel="weight", ylabel="coefficient", xscale="log" if (along > 0).all() else "linear")
    _legend(ax)
    return ax


def cross_validation(result: CrossValidation, values: ArrayLike, *, ax: "Axes | None" = None) -> "Axes":
    """Draws the mean score against `values`, with bars of one standard error and a grey line for each fold.

    A dashed line marks the chosen value, and a red dotted one each value with a fit that did not converge.

    Args:
        result: The result of `jaxprox.cross_validate`.
        values: A number for each candidate. The scale is logarithmic if they are all positive.
        ax: The axes to draw on. Default: those of a new figure.
    """
    if not isinstance(result, CrossValidation):
        raise TypeError(f"`result` must come from `jaxprox.cross_validate`; got {type(result).__name__}.")
    scores, converged, best = _on_host((result.scores, result.converged, result._best), "result")
    along = np.asarray(_on_host(values, "values"))
    if scores.ndim != 2 or along.shape != scores.shape[1:]:
        raise ValueError(
            f"`result` has scores of shape {scores.shape} for `values` of shape {along.shape}. "
            "Pass the result of one `jaxprox.cross_validate`, and a number for each of its candidates."
        )
    ax, order = _axes(ax), np.argsort(along)
    shown = np.where(np.isfinite(scores), scores, np.nan)[:, order]
    ax.plot(along[order], shown.T, color="0.85", lw=0.8, zorder=1)
    errors = shown.std(axis=0, ddof=1) / len(shown) ** 0.5
    ax.errorbar(along[order], shown.mean(axis=0), errors, fmt="o-", ms=4, label="mean ± standard error")
    if best is not None and best >= 0:
        ax.axvline(along[best], color="C1", ls="--", label="best")
    _mark_failures(ax, along[~converged.all(axis=0)])
    ax.set(xlabel="weight", ylabel="held-out loss", xscale="log" if (along > 0).all() else "linear")
    _legend(ax)
    return ax
