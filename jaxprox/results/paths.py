"""The fast paths that a solve can take."""

import enum


class FastPath(enum.IntFlag):
    """What a solve made use of, beyond the value and the gradient of f."""

    CACHED_PRODUCTS = enum.auto()
    CACHED_GRADIENT = enum.auto()
    COLUMN_SCALING = enum.auto()
    CENTRING = enum.auto()
    WORKING_SETS = enum.auto()
    GRAM_MODEL = enum.auto()
    LATE_SCALING = enum.auto()
    NEWTON_STEPS = enum.auto()
    LOOSER_RTOL = enum.auto()

    def describe(self) -> str:
        """The paths in words."""
        names = [str(path.name).lower().replace("_", " ") for path in self]
        return ", ".join(names).replace("gram", "Gram").replace("newton", "Newton") or "none"
