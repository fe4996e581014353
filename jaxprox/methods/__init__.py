"""The methods. Pass `solve` a name, or one of these objects, or drive its `init` and `step` yourself."""

from typing import Any

from jaxprox.extend import Method
from jaxprox.methods.a_reg import AREG
from jaxprox.methods.acgm import ACGM
from jaxprox.methods.amgs import AMGS
from jaxprox.methods.auto import Auto
from jaxprox.methods.fgm import FGM
from jaxprox.methods.fista import FISTA
from jaxprox.methods.fista_adabt import FISTAAdaBT
from jaxprox.methods.fista_cp import FISTACP
from jaxprox.methods.free_fista import FreeFISTA
from jaxprox.methods.greedy_fista import GreedyFISTA
from jaxprox.methods.ista import ISTA
from jaxprox.methods.newton import Newton
from jaxprox.methods.panoc import PANOC
from jaxprox.methods.prox_item import ProxITEM
from jaxprox.methods.rada_fista import RADAFISTA
from jaxprox.methods.restart_fista import RestartFISTA
from jaxprox.methods.rpf_sfista import RPFSFISTA
from jaxprox.methods.sr2_fista import SR2FISTA

_BY_NAME: dict[str, type[Method[Any]]] = {
    "auto": Auto,
    "sr2_fista": SR2FISTA,
    "prox_item": ProxITEM,
    "ista": ISTA,
    "fista": FISTA,
    "acgm": ACGM,
    "fista_cp": FISTACP,
    "fgm": FGM,
    "amgs": AMGS,
    "fista_adabt": FISTAAdaBT,
    "restart_fista": RestartFISTA,
    "free_fista": FreeFISTA,
    "rpf_sfista": RPFSFISTA,
    "a_reg": AREG,
    "rada_fista": RADAFISTA,
    "greedy_fista": GreedyFISTA,
}
"""The proximal gradient methods."""

_ALL_BY_NAME = _BY_NAME | {"newton": Newton, "panoc": PANOC}

__all__ = [
    "ACGM",
    "AMGS",
    "AREG",
    "FGM",
    "FISTA",
    "FISTACP",
    "ISTA",
    "PANOC",
    "RADAFISTA",
    "RPFSFISTA",
    "SR2FISTA",
    "Auto",
    "FISTAAdaBT",
    "FreeFISTA",
    "GreedyFISTA",
    "Newton",
    "ProxITEM",
    "RestartFISTA",
]
