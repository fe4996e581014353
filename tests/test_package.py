"""What the package promises as a whole: its public names, its layers, and a quiet import."""

import ast
import importlib
import inspect
import subprocess
import sys
from pathlib import Path

import jaxprox

PUBLIC = [
    "",
    ".losses",
    ".prox",
    ".linops",
    ".methods",
    ".plot",
    ".compat.optax",
    ".compat.jaxopt",
    ".compat.jaxopt.prox",
    ".compat.jaxopt.projection",
]
LAYERS = ["core", "linops", "losses", "prox", "methods", "driver", "compat", "plot"]
MEMBERS = {
    "Problem": ["__call__", "gradient"],
    "Loss": ["__call__"],
    "Term": ["__call__", "prox"],
    "Operator": ["__call__", "norm_bound"],
    "Auto": ["init", "step"],
    "ProximalGradient": ["run", "init_state", "update", "optimality_fun", "l2_optimality_error"],
    "ProjectedGradient": ["run", "init_state", "update", "optimality_fun", "l2_optimality_error"],
}


def _signature(item):
    signature = inspect.signature(item)
    parameters = [
        p.replace(
            annotation=p.empty, default=p.default.__name__ if inspect.isfunction(p.default) else p.default
        )
        for p in signature.parameters.values()
    ]
    return str(signature.replace(parameters=parameters, return_annotation=signature.empty))


def public_api():
    """A line for each public name, with its signature."""
    for module in (importlib.import_module("jaxprox" + suffix) for suffix in PUBLIC):
        for name in sorted(module.__all__):
            item, full = getattr(module, name), f"{module.__name__}.{name}"
            if item is jaxprox.Status:
                yield from (f"{full}.{member.name} = {member.value}" for member in item)
            elif inspect.ismodule(item) or (inspect.isclass(item) and issubclass(item, Exception)):
                yield full
            else:
                yield full + _signature(item)
                yield from (
                    f"{full}.{member}{_signature(getattr(item, member))}" for member in MEMBERS.get(name, [])
                )


def test_the_public_names_and_signatures_are_those_pinned():
    assert list(public_api()) == Path(__file__).with_name("public_api.txt").read_text("utf-8").splitlines()


def _imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_run_one_way_and_use_public_jax():
    root = Path(jaxprox.__file__).parent
    for path in set(root.rglob("*.py")) - {root / "__init__.py"}:
        layer = path.relative_to(root).parts[0].removesuffix(".py")
        allowed = ["core", "methods"] if layer == "methods" else LAYERS[: LAYERS.index(layer) + 1]
        for name in _imports(path):
            package, inside = [*name.split("."), ""][:2]
            assert package != "jaxprox" or inside in allowed, (path, name)
            assert package != "jaxopt" and inside != "_src", (path, name)


def test_importing_changes_no_setting_and_needs_no_extra():
    program = (
        "import sys, jax; before = dict(jax.config.values); import jaxprox.compat.jaxopt; "
        "assert before.items() <= jax.config.values.items(); "
        "assert not {'matplotlib', 'tqdm', 'sklearn', 'jaxopt'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
