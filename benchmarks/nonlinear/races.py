"""Times and counts of gradients against SciPy's SLSQP, `auto` and JAXopt's LBFGSB."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxprox
from benchmarks.nonlinear import problems
from benchmarks.speed.report import table
from benchmarks.speed.timing import clock, least_time, measure
from jaxprox import prox

_SPEED_LIMIT = 1.5
_ACCURACY = {"float32": 1e-4, "float64": 1e-8}  # of the fall of F from x0


def _planned(scene: Any, x0: Any) -> Any:
    clear = prox.NonlinearConstraint(functools.partial(problems.clearances, scene=scene), lower=0.0)
    sol = jaxprox.solve(problems.effort, prox.Box(-_SPEED_LIMIT, _SPEED_LIMIT) + clear, x0, args=(scene,))
    return sol.x, sol.converged


def trajectories(dtype: str, count: int = 256) -> str:
    """A batch under `vmap`, against a loop of SLSQP in float64 with compiled derivatives."""
    scenes, x0 = problems.scenes(count), np.resize([1.0, 0.0], 2 * problems.HORIZON)
    with jax.enable_x64(dtype == "float64"):
        ours = functools.partial(jax.jit(jax.vmap(_planned, (0, None))), scenes, x0)
        (x, converged), first = clock(ours)
        seconds = least_time(ours)
    effort, rows = jax.jit(jax.value_and_grad(problems.effort)), jax.jit(problems.clearances)
    jacobian = jax.jit(jax.jacrev(problems.clearances))

    def slsqp(scene: np.ndarray, ftol: float) -> Any:
        clear = {"type": "ineq", "fun": rows, "jac": jacobian, "args": (scene,)}
        bounds, options = [(-_SPEED_LIMIT, _SPEED_LIMIT)] * len(x0), {"ftol": ftol, "maxiter": 1000}
        return optimize.minimize(
            effort, x0, (scene,), "SLSQP", True, bounds=bounds, constraints=clear, options=options
        )

    def row(name: str, xs: Any, solved: Any, time: float) -> list[Any]:
        pairs = list(zip(np.asarray(xs, float), scenes, strict=True))
        mean, miss = np.mean([effort(*own)[0] for own in pairs]), max(-rows(*own).min() for own in pairs)
        return [name, int(np.sum(solved)), f"{mean:.6f}", f"{miss:.0e}", f"{1e3 * time / count:.2f}"]

    with jax.enable_x64(True):
        ftol = {"float32": 1e-6, "float64": 1e-10}[dtype]
        slsqp(scenes[0], ftol)
        found, peer = clock(lambda: [slsqp(scene, ftol) for scene in scenes])
        lines = [
            row(f"jaxprox, {dtype}", x, converged, seconds),
            row(f"SLSQP, ftol {ftol:g}", [own.x for own in found], [own.success for own in found], peer),
        ]
    text = table(["Solver", f"Solved of {count}", "Mean cost", "Worst miss", "ms for each"], lines)
    return f"{text}\nRatio: **{peer / seconds:.1f}**. Our first call took {first:.1f} s.\n"


def _against_lbfgsb(problem: problems.Smooth, least: float, dtype: str) -> list[str]:
    import jaxopt

    f, h, x0, bounds = problem
    x0, fall = jnp.asarray(x0), float(f(x0)) - least
    ours = jax.jit(lambda tol: jaxprox.solve(f, h, x0, method="panoc", rtol=tol).x)
    peer = jax.jit(
        lambda tol: jaxopt.LBFGSB(f, maxiter=5000, tol=tol).run(x0, jax.tree.map(jnp.asarray, bounds)).params
    )
    timings = [
        measure(solver, lambda x: (float(f(x)) - least) / fall, _ACCURACY[dtype]) for solver in (ours, peer)
    ]
    return [*map(str, timings), f"{timings[1].warm / timings[0].warm:.1f}"]


def smooth(dtype: str) -> str:
    """The trials of `panoc` and the steps of `auto`, each of which takes a gradient, and the times."""
    lines = []
    with jax.enable_x64(dtype == "float64"), warnings.catch_warnings(action="ignore"):
        cases = {
            "Rosenbrock, 2 variables": problems.rosenbrock(2, 2.0),
            "Rosenbrock, 20, bounds active": problems.rosenbrock(20, 0.9),
            "Rosenbrock, 100, bounds active": problems.rosenbrock(100, 0.99),
            "ODE fit": problems.ode_fit(),
            "Network": problems.network(),
        }
        for name, problem in cases.items():
            auto, panoc = (jaxprox.solve(*problem[:3], method=method) for method in ("auto", "panoc"))
            counts = [
                f"{int(count):,}" + " (failed)" * (not sol.converged)
                for sol, count in ((auto, auto.num_steps), (panoc, panoc.num_trials))
            ]
            least = float(min(auto.value, panoc.value))
            times = _against_lbfgsb(problem, least, dtype) if problem.bounds else ["", "", ""]
            lines.append([name, *counts, *times])
    header = ["Problem", "Gradients of `auto`", "Of `panoc`", "`panoc`, ms", "JAXopt's LBFGSB, ms", "Ratio"]
    return table(header, lines)
