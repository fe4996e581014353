"""What a run of the benchmarks is given."""

from pathlib import Path
from typing import NamedTuple


class Setting(NamedTuple):
    """The folder of real data, the precision of every solver's data, and a Python that has adelie."""

    data: Path | None
    dtype: str
    adelie: Path | None = None

    @property
    def gap(self) -> float:
        """The relative duality gap to reach. Rounding x to float32 can alone leave more than 1e-6."""
        return 1e-6 if self.dtype == "float64" else 1e-4
