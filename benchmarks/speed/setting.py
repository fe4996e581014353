"""What a run of the benchmarks is given."""

from pathlib import Path
from typing import NamedTuple


class Setting(NamedTuple):
    """The folder of real data, if there is one, and the precision that every solver gets its data in."""

    data: Path | None
    dtype: str

    @property
    def gap(self) -> float:
        """The relative duality gap to reach. Rounding x to float32 can alone leave more than 1e-6."""
        return 1e-6 if self.dtype == "float64" else 1e-4
