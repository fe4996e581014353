"""The settings in which tests run, and the choice of the tests for each.

Most run as users do: in float32 on one device. A process cannot change its number of devices, and JAX
remembers the dtype that it gave a NumPy array. So the tests that need x64, or more devices, run in processes
of their own.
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

SETTINGS = {"float32": (False, 1), "x64": (True, 1), "devices": (True, 4)}
"""Whether x64 is on, and the number of simulated devices."""

# The suite's time is compilation, which these flags halve.
_QUICK = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
_QUICK += " --xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):  # XLA stops at a flag that it does not know
    _QUICK += " --xla_cpu_use_fusion_emitters=false"
else:
    _QUICK += " --xla_backend_extra_options=xla_cpu_disable_tiled_emitter"

_MOST_MAPPINGS = 25_000


def pytest_addoption(parser):
    parser.addoption("--setting", choices=SETTINGS, default="float32", help="run the tests that need it")
    parser.addoption("--everything", action="store_true", help="also run the tests that need less than it")
    parser.addoption("--xla-defaults", action="store_true", help="compile with XLA's optimiser on")


def pytest_configure(config):
    if not config.getoption("--xla-defaults"):
        os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {_QUICK}"
    os.environ.setdefault("MPLBACKEND", "Agg")
    gc.set_threshold(50_000, 20, 100)  # tracing makes many objects, and few of them are in cycles
    x64, devices = SETTINGS[config.getoption("--setting")]
    jax.config.update("jax_enable_x64", x64)
    jax.config.update("jax_num_cpu_devices", devices)


def pytest_report_header(config):
    flags = os.environ.get("XLA_FLAGS", "").strip() or "none"
    return f"jax {jax.__version__}, --setting {config.getoption('--setting')}, XLA flags: {flags}"


def _needs(item):
    """The least setting in which a test can run. A parameter of double precision needs x64."""
    values = item.callspec.params.values() if hasattr(item, "callspec") else ()
    double = any(value is np.float64 or value is np.complex128 for value in values)
    if item.get_closest_marker("devices"):
        return "devices"
    return "x64" if double or item.get_closest_marker("x64") else "float32"


def _runs(item, config):
    order, setting, needed = list(SETTINGS), config.getoption("--setting"), _needs(item)
    allowed = order.index(needed) < order.index(setting) and not item.get_closest_marker("float32")
    return needed == setting or (allowed and config.getoption("--everything"))


def _thin_out(items):
    """Marks as slow the cases of a test beyond the number in its `quick` marker."""
    seen = collections.Counter()
    for item in items:
        if marker := item.get_closest_marker("quick"):
            seen[item.function] += 1
            if seen[item.function] > marker.args[0]:
                item.add_marker(pytest.mark.slow)


def _is_second_precision(item):
    """Whether this is the float64 case of a test that has a float32 one. `make test` leaves it out."""
    return hasattr(item, "callspec") and item.callspec.params.get("dtype") is np.float64


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(config, items):
    for item in filter(_is_second_precision, items):
        item.add_marker(pytest.mark.slow)
    for item in items:  # nearly each of these examples compiles a solve of its own
        if isinstance(item, pytest.DoctestItem) and item.path.parent.name not in ("driver", "tuning"):
            item.add_marker(pytest.mark.medium)
    _thin_out([item for item in items if not item.get_closest_marker("slow")])
    config.hook.pytest_deselected(items=[item for item in items if not _runs(item, config)])
    items[:] = [item for item in items if _runs(item, config)]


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
