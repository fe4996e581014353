"""What the package promises as a whole: its public names, its layers, and a quiet import."""

import ast
import dataclasses
import enum
import graphlib
import hashlib
import importlib
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import jaxprox

PINNED = Path(__file__).with_name("public_api.txt").read_text("utf-8").splitlines()
PUBLIC = [
    "",
    ".losses",
    ".prox",
    ".linops",
    ".methods",
    ".extend",
    ".plot",
    ".compat.optax",
    ".compat.qpax",
    ".compat.jaxopt",
    ".compat.jaxopt.prox",
    ".compat.jaxopt.projection",
]
LAYERS = [
    *("numerics", "inputs", "results", "tracing", "batching", "linalg", "linops", "problem", "scaling"),
    *("losses", "prox", "detection", "sparsity", "flattening", "stepping", "splitting", "termination"),
    *(
        "extend",
        "methods",
        "newton",
        "derivatives",
        "solvers",
        "driver",
        "tuning",
        "storage",
        "compat",
        "plot",
    ),
]
MEMBERS = {
    "Problem": ["__call__", "gradient"],
    "Solver": ["init", "step", "solution"],
    "Loss": ["__call__", "value", "image"],
    "Term": ["__call__", "prox", "value", "apply_prox"],
    "Operator": ["__call__", "norm_bound", "forward", "backward"],
    "Method": ["init", "step", "iterate", "begin", "assumptions", "drop_momentum"],
    "Oracle": ["gradient", "prox_step", "search", "objective", "squared_distance"],
    "State": ["extended", "replace", "number"],
    "Moduli": ["of"],
    "Auto": ["init", "step"],
    "ProximalGradient": ["run", "init_state", "update", "optimality_fun", "l2_optimality_error"],
    "LBFGSB": ["run", "init_state", "update", "optimality_fun", "l2_optimality_error"],
    "OSQP": ["run", "init_params", "l2_optimality_error"],
    "BoxOSQP": ["run", "init_params", "init_state", "update", "optimality_fun", "l2_optimality_error"],
    "ProjectedGradient": ["run", "init_state", "update", "optimality_fun", "l2_optimality_error"],
}


BUILT_BY_US = ("Oracle", "Point", "Proposal", "State", "Step")
"""The names in `extend` that users receive and never construct, so that their constructors are no promise."""


ALWAYS_RAISED = tuple(f"_{name}(*args, **kwargs)" for name in ("polyhedron", "transport", "birkhoff"))
"""With these signatures, no call worked: each raised `NotImplementedError`."""


def _shown(default):
    if default is dataclasses.MISSING:
        return ...
    return default.__name__ if inspect.isfunction(default) else default


def _signature(item):
    signature = inspect.signature(item)
    parameters = [
        p.replace(annotation=p.empty, default=_shown(p.default))
        for p in signature.parameters.values()
        if not p.name.startswith("_")
    ]
    return str(signature.replace(parameters=parameters, return_annotation=signature.empty))


def public_api():
    """A line for each public name, with its signature."""
    for module in (importlib.import_module("jaxprox" + suffix) for suffix in PUBLIC):
        for name in sorted(module.__all__):
            item, full = getattr(module, name), f"{module.__name__}.{name}"
            if isinstance(item, enum.EnumType):
                yield from (f"{full}.{member.name} = {member.value}" for member in item)
            elif inspect.ismodule(item) or (inspect.isclass(item) and issubclass(item, Exception)):
                yield full
            else:
                yield full if name in BUILT_BY_US else full + _signature(item)
                yield from (
                    f"{full}.{member}{_signature(getattr(item, member))}" for member in MEMBERS.get(name, [])
                )


def _parameters(line):
    """The positional parameters and the keyword-only ones, with their defaults, and the starred ones."""
    given = ast.parse(f"def f{line[line.index('(') :]}: pass").body[0].args
    ordered = [(p.arg, p in given.posonlyargs) for p in given.posonlyargs + given.args]
    defaults = [None] * (len(ordered) - len(given.defaults)) + [ast.unparse(d) for d in given.defaults]
    keywords = {
        (p.arg, d and ast.unparse(d)) for p, d in zip(given.kwonlyargs, given.kw_defaults, strict=True)
    }
    return list(zip(ordered, defaults, strict=True)), keywords, (bool(given.vararg), bool(given.kwarg))


def honours(line, pinned):
    """Whether `line` is `pinned`, but for further arguments with defaults that displace none."""
    if "(" not in pinned or not line.startswith(pinned[: pinned.index("(") + 1]):
        return line == pinned
    (ordered, keywords, stars), (old_ordered, old_keywords, old_stars) = map(_parameters, (line, pinned))
    appended = ordered[len(old_ordered) :]
    return (
        ordered[: len(old_ordered)] == old_ordered
        and keywords >= old_keywords
        and stars == old_stars
        and not (appended and stars[0])
        and all(default is not None for _, default in [*appended, *(keywords - old_keywords)])
    )


def test_every_public_name_and_signature_is_pinned():
    new = [line for line in public_api() if line not in PINNED]
    assert not new, "Append to tests/public_api.txt:\n" + "\n".join(new)


def test_every_pinned_call_still_works():
    lines = list(public_api())
    promised = [pinned for pinned in PINNED if not pinned.endswith(ALWAYS_RAISED)]
    assert not [pinned for pinned in promised if not any(honours(line, pinned) for line in lines)]


def test_the_released_lines_are_unchanged():
    digest = hashlib.sha256("".join(line + "\n" for line in PINNED[:154]).encode()).hexdigest()
    assert digest == "067be7380854da32e1af66e99b9adfc913af75c64ad467035a9f8adcbbf4c077"


@pytest.mark.parametrize(
    ("line", "allowed"),
    [
        ("m.f(a, b=1, *, c=None)", True),
        ("m.f(a, b=1, d=2, *, e=False, c=None)", True),
        ("m.f(a, d=2, b=1, *, c=None)", False),
        ("m.f(a, b=1, *, c=None, e)", False),
        ("m.f(a, b=2, *, c=None)", False),
        ("m.f(a, b=1, *, c=0)", False),
        ("m.f(a, *, b=1, c=None)", False),
        ("m.f(a, /, b=1, *, c=None)", False),
        ("m.f(z, b=1, *, c=None)", False),
        ("m.f(a, b=1)", False),
        ("m.g(a, b=1, *, c=None)", False),
    ],
)
def test_a_signature_may_only_gain_arguments_with_defaults(line, allowed):
    assert honours(line, "m.f(a, b=1, *, c=None)") == allowed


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
        allowed = LAYERS[: LAYERS.index(layer) + 1]
        for name in _imports(path):
            package, inside = [*name.split("."), ""][:2]
            assert package != "jaxprox" or inside in allowed, (path, name)
            assert package not in ("jaxopt", "qpax") and inside != "_src", (path, name)
            knows_jaxprs = package == "jax" and inside in ("extend", "interpreters")
            assert not knows_jaxprs or path.parent.name == "jaxprs", (path, name)


def _modules():
    root = Path(jaxprox.__file__).parent
    paths = {path: path.relative_to(root.parent).with_suffix("").parts for path in root.rglob("*.py")}
    return {".".join(parts).removesuffix(".__init__"): path for path, parts in paths.items()}


def test_there_is_no_import_cycle_and_no_late_import():
    modules, graph = _modules(), {}
    for module, path in modules.items():
        ours = [name for name in _imports(path) if name.startswith("jaxprox")]
        graph[module] = {name if name in modules else name.rpartition(".")[0] for name in ours}
        tree = ast.parse(path.read_text("utf-8"))
        late = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) and node not in tree.body]
        assert not [node.module for node in late if node.module.startswith("jaxprox")], path
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(modules)


def test_every_method_derives_from_the_public_base_alone():
    for name in jaxprox.methods.__all__:
        assert getattr(jaxprox.methods, name).__bases__ == (jaxprox.extend.Method,), name


def test_prox_item_uses_public_names_alone():
    ours = {name for name in _imports(_modules()["jaxprox.methods.prox_item"]) if name.startswith("jaxprox")}
    assert ours <= {f"jaxprox.extend.{name}" for name in jaxprox.extend.__all__}


def test_importing_changes_no_setting_and_needs_no_extra():
    program = (
        "import sys, jax; before = dict(jax.config.values); import jaxprox.compat.jaxopt; "
        "assert before.items() <= jax.config.values.items(); "
        "assert not {'matplotlib', 'tqdm', 'sklearn', 'jaxopt', 'optax'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
