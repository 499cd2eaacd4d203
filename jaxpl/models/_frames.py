"""From a formula and a design to one model frame, or to one per plausible value."""

from collections.abc import Iterator, Mapping, Sequence

import pandas as pd

from jaxpl._columns import column
from jaxpl._errors import InputError
from jaxpl.design._design import SurveyDesign
from jaxpl.formula._build import build
from jaxpl.formula._frame import ModelFrame
from jaxpl.formula._reading import columns_used
from jaxpl.formula._variables import complete_rows

PlausibleValues = Mapping[str, Sequence[str]] | None


def check_design(design: object) -> None:
    if not isinstance(design, SurveyDesign):
        raise InputError(
            f"design must be a SurveyDesign, not {type(design).__name__}. "
            "Describe the sample first: jaxpl.SurveyDesign(data, ids=..., weights=...)."
        )


def _count_values(formula: str, design: SurveyDesign, plausible_values: object) -> int:
    lists = list(plausible_values.values()) if isinstance(plausible_values, Mapping) else []
    counts = {0 if isinstance(columns, str) or not hasattr(columns, "__len__") else len(columns) for columns in lists}
    if not isinstance(plausible_values, Mapping) or len(counts) != 1 or min(counts) < 2:
        raise InputError(
            "plausible_values must map each name in the formula to equally many columns, at least two, "
            "as in {'SCORE': ['PV1MATH', 'PV2MATH']}."
        )
    used, _ = columns_used(formula, pd.Index([*design._frame.columns, *plausible_values]))
    for name, columns in plausible_values.items():
        if name not in used:
            raise InputError(f"plausible_values names {name!r}, which the formula does not use.")
        if len(set(columns)) < len(columns):
            raise InputError(f"plausible_values lists a column twice for {name!r}.")
    return min(counts)


def model_frames(
    formula: str, design: SurveyDesign, plausible_values: PlausibleValues = None, offset: str | None = None
) -> Iterator[ModelFrame]:
    """With plausible values, every frame has the same rows: those with none of the values missing."""
    check_design(design)
    data = design._frame
    if plausible_values is None:
        yield build(formula, data, design._domain, offset)
        return
    count = _count_values(formula, design, plausible_values)
    columns = {name: [column(data, source) for source in sources] for name, sources in plausible_values.items()}
    domain = design._domain & complete_rows((values for each in columns.values() for values in each), len(data))
    for index in range(count):
        frame = data.copy(deep=False)
        for name, values in columns.items():
            frame[name] = values[index].array
        yield build(formula, frame, domain, offset)
