"""The standard runs of each method, which several tests read: one with L fixed, and one with a search."""

import functools
import inspect

from tests.methods import problems
from tests.methods.catalogue import FIXED_STEP, KINDS

RUNS = [(name, fixed) for name in KINDS for fixed in (True, False) if fixed or name not in FIXED_STEP]
EXTRA = {"a_reg": {"initial_delta": 0.1, "boost": 4.0}}


def first_lipschitz(twin, fixed):
    return twin.lipschitz if fixed else 0.13 * twin.lipschitz


def standard_problem(fixed):
    return problems.quadratic() if fixed else problems.logistic()


def configured(name, twin, fixed, **options):
    """The method, told the moduli if it takes them, and with no restart unless its paper has one."""
    known = {"mu_f": twin.mu_f, "mu_h": twin.mu_h, "restart": None}
    known = {key: value for key, value in known.items() if key in inspect.signature(KINDS[name]).parameters}
    known["lipschitz" if fixed else "initial_lipschitz"] = float(first_lipschitz(twin, fixed))
    return KINDS[name](**(known | EXTRA.get(name, {}) | options))


@functools.cache
def standard_run(name, fixed):
    twin = standard_problem(fixed)
    return twin, problems.run(configured(name, twin, fixed), twin)
