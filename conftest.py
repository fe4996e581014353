"""Tests and docstring examples run in x64 on four simulated devices, and are compiled quickly.

With `--no-x64` they run as most users do: in float32, on one device, where batches take paths of their own.
"""

import collections
import gc
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox

# The suite's time is compilation, which these flags cut to a quarter. The notebooks, the demo and the
# benchmarks run with XLA's defaults.
_QUICK = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
_QUICK += " --xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):  # XLA stops at a flag that it does not know
    _QUICK += " --xla_cpu_use_fusion_emitters=false"

_MOST_MAPPINGS = 25_000

_CASES = ("test_cases.py", "test_hard_cases.py", "test_units.py")
"""The files whose tests also run with x64 off wherever a parameter is np.float32 or np.complex64."""


def pytest_addoption(parser):
    parser.addoption(
        "--no-x64",
        action="store_true",
        help="leave x64 off, and run the float32 cases, the examples and the tests marked float32",
    )
    parser.addoption("--xla-defaults", action="store_true", help="compile with XLA's optimiser on")


def pytest_configure(config):
    if not config.getoption("--xla-defaults"):
        os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {_QUICK}"
    os.environ.setdefault("MPLBACKEND", "Agg")
    gc.set_threshold(50_000, 20, 100)  # tracing makes many objects, and few of them are in cycles
    jax.config.update("jax_enable_x64", not config.getoption("--no-x64"))
    jax.config.update("jax_num_cpu_devices", 1 if config.getoption("--no-x64") else 4)


def pytest_report_header(config):
    flags = os.environ.get("XLA_FLAGS", "").strip() or "none"
    return f"jax {jax.__version__}, x64 {'off' if config.getoption('--no-x64') else 'on'}, XLA flags: {flags}"


def _parameters(item):
    return item.callspec.params.values() if hasattr(item, "callspec") else ()


def _runs(item, x64):
    marker = item.get_closest_marker("float32")
    if x64:
        return not (marker and marker.kwargs.get("only"))
    single = any(value is np.float32 or value is np.complex64 for value in _parameters(item))
    return bool(marker) or isinstance(item, pytest.DoctestItem) or (single and item.path.name in _CASES)


def _thin_out(items):
    """Marks as slow the cases of a test beyond the number in its `quick` marker."""
    seen = collections.Counter()
    for item in items:
        if marker := item.get_closest_marker("quick"):
            seen[item.function] += 1
            if seen[item.function] > marker.args[0]:
                item.add_marker(pytest.mark.slow)


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(config, items):
    for item in items:  # a quick run takes the cases in float32, as most users do
        if item.path.name in _CASES and any(value is np.float64 for value in _parameters(item)):
            item.add_marker(pytest.mark.slow)
    _thin_out([item for item in items if not item.get_closest_marker("slow")])
    x64 = not config.getoption("--no-x64")
    config.hook.pytest_deselected(items=[item for item in items if not _runs(item, x64)])
    items[:] = [item for item in items if _runs(item, x64)]


@pytest.fixture(autouse=True, scope="session")
def doctest_names(doctest_namespace):
    """The names that the examples take for granted."""
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, jaxprox=jaxprox)
    doctest_namespace.update(
        {name: getattr(jaxprox, name) for name in ("linops", "losses", "methods", "prox")}
    )


@pytest.fixture(autouse=True, scope="module")
def few_mappings():
    """Compiled code is mapped into memory in many pieces, and XLA aborts at Linux's limit of 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > _MOST_MAPPINGS:
        jax.clear_caches()
        gc.collect()
