"""The methods. Pass `solve` a name, or one of these objects, or drive its `init` and `step` yourself."""

from jaxprox.core.method import Method
from jaxprox.methods.acgm import ACGM
from jaxprox.methods.auto import Auto
from jaxprox.methods.fista import FISTA
from jaxprox.methods.ista import ISTA
from jaxprox.methods.sr2_fista import SR2FISTA

_BY_NAME: dict[str, type[Method]] = {
    "auto": Auto,
    "sr2_fista": SR2FISTA,
    "ista": ISTA,
    "fista": FISTA,
    "acgm": ACGM,
}

__all__ = ["ACGM", "FISTA", "ISTA", "SR2FISTA", "Auto"]
