"""What a table shows, whatever its format."""

import math
import re
from typing import NamedTuple

MOST_DECIMALS = 20
_NOT_PRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def printable(text: object) -> str:
    """No format can hold control characters in a cell."""
    return _NOT_PRINTABLE.sub(" ", str(text))


class Cell(NamedTuple):
    """One model's entry in one row."""

    estimate: float
    spread: tuple[float, ...]  # Nothing, the standard error, or an interval's limits.
    stars: str
    decimals: int
    n_rows: int | None = None  # If it is given, it takes the estimate's column, and the estimate joins its spread.
    text: str | None = None  # In place of any number.

    def _shown(self, value: float) -> str:
        if math.isnan(value):
            return "NA"
        text = f"{value:.2e}" if self.needs_exponent(value) else f"{value:z,.{min(self.decimals, MOST_DECIMALS)}f}"
        return text.replace("-", "\N{MINUS SIGN}")

    def needs_exponent(self, value: float) -> bool:
        return 1e12 < abs(value) < math.inf or (self.decimals > MOST_DECIMALS and 0 < abs(value) < 1e-4)

    @property
    def estimate_text(self) -> str:
        return self.text or (self._shown(self.estimate) if self.n_rows is None else f"{self.n_rows:,}")

    @property
    def spread_text(self) -> str:
        spread = ("", "({})", "[{}, {}]")[len(self.spread)].format(*map(self._shown, self.spread))
        return spread if self.n_rows is None else f"{self._shown(self.estimate)} {spread}"


class Row(NamedTuple):
    label: str
    cells: list[Cell | None]  # None where a model has no such parameter.

    def texts(self) -> list[tuple[str, str, str]]:
        """Each model's estimate, stars and spread."""
        return [
            ("", "", "") if cell is None else (cell.estimate_text, cell.stars, cell.spread_text) for cell in self.cells
        ]


class Table(NamedTuple):
    caption: str | None
    models: list[str]
    heads: tuple[str, str]  # Of each model's estimates, and of their spread.
    has_intervals: bool
    sections: dict[str, list[Row]]
    note: str
    label: str | None = None  # For cross-references in LaTeX.
    number_heads: tuple[str, ...] = ()  # Where each number has a column, if those are not the usual ones.

    def of_models(self, chosen: slice) -> "Table":
        sections = {title: [Row(row.label, row.cells[chosen]) for row in rows] for title, rows in self.sections.items()}
        return self._replace(models=self.models[chosen], sections=sections)
