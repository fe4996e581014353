"""Linear operators: matrices, matrix-free maps and the usual operators of imaging."""

from jaxprox.linops.base import Operator
from jaxprox.linops.convert import as_operator
from jaxprox.linops.dense import Dense
from jaxprox.linops.sparse import Sparse

__all__ = ["Dense", "Operator", "Sparse", "as_operator"]
