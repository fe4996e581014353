"""The named methods, by what they must be told."""

from jaxprox import methods

KINDS = {name: kind for name, kind in methods._BY_NAME.items() if name != "auto"}
FIXED_STEP = ("fista_cp", "fgm", "restart_fista", "rada_fista", "greedy_fista", "prox_item")
NEED_VALUES = ("restart_fista", "free_fista", "rpf_sfista", "a_reg")


def required(name, lipschitz, mu_f):
    """The options without which the method cannot take a plain function."""
    return ({"lipschitz": lipschitz} if name in FIXED_STEP else {}) | (
        {"mu_f": mu_f} if name in ("fgm", "prox_item") else {}
    )
