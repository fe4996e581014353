"""Every term, as an `Entry`. `catalogue_structured.ENTRIES` holds the structured terms and the transforms."""

import importlib.util

import cvxpy as cp
import numpy as np

from jaxprox import prox
from tests.prox.entry import THETA, Entry, scaled

__all__ = ["CATALOGUE", "THETA", "Entry", "scaled"]

ENTRIES = [
    Entry(
        "L1", prox.L1, cvxpy=lambda x, t: t * cp.norm1(x), complex=True, pytree=True, degenerate=(0, np.inf)
    ),
    Entry("Simplex", prox.Simplex, cvxpy=lambda x, t: [x >= 0, cp.sum(x) == t], pytree=True, degenerate=(0,)),
]

CATALOGUE = list(ENTRIES)
if importlib.util.find_spec("tests.prox.catalogue_structured"):
    CATALOGUE += importlib.import_module("tests.prox.catalogue_structured").ENTRIES
