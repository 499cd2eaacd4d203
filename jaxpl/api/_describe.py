"""Describe a sample: a paper's first table."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxpl._columns import column, variable_labels
from jaxpl._errors import InputError, option
from jaxpl._options import Options
from jaxpl.api._exports import Exports
from jaxpl.api._functions import imputations, options_for_each
from jaxpl.checks._design import check_psus
from jaxpl.checks._values import check_spelling
from jaxpl.design._replication import Replicates, replication
from jaxpl.design._sample import Sample
from jaxpl.design._survey_design import sample_of
from jaxpl.documents import _markup
from jaxpl.documents._table import Table
from jaxpl.estimators._specify import Framed, frames
from jaxpl.expressions._operands import operand
from jaxpl.inference._descriptives import Described, Observed, described
from jaxpl.inference._joint_tests import FTest
from jaxpl.inference._settings import as_list
from jaxpl.inference._uncertainty import for_probability, half_width, symmetric
from jaxpl.reports._descriptive_table import descriptive_table
from jaxpl.reports._paper_table import Style
from jaxpl.storage._records import stored


@stored("description", variables="_variables", by="_by", titles="_titles", note="_note")
class Description(Exports):
    """What `describe` returns. It holds no rows."""

    def __init__(self, variables: dict[str, Described], by: str | None, titles: Mapping[str, str], note: str) -> None:
        self._variables = variables
        self._by = by
        self._titles = titles
        self._note = note

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Each variable's unweighted counts, and its shares or its mean within each group and in `"All"`."""
        tables = []
        for name, (cells, _, has_levels) in self._variables.items():
            estimate = cells["estimate"].to_numpy()
            limits = (for_probability if has_levels else symmetric)(
                estimate, half_width(cells["se"].to_numpy(), cells["df"].to_numpy(), level)
            )
            tables.append(cells.assign(variable=name, ci_low=limits[0], ci_high=limits[1]))
        columns = ["variable", "level", "group", "n", "estimate", "se", "ci_low", "ci_high"]
        return pd.concat(tables, ignore_index=True)[columns]

    def tests(self) -> pd.DataFrame:
        """That the groups do not differ: Rao and Scott's F for shares, and Wald's for means, or else NaN."""
        if self._by is None:
            raise InputError(f"Tests compare groups. Give {option('by')}.")
        tests = {name: each.test._asdict() for name, each in self._variables.items() if each.test is not None}
        return (
            pd.DataFrame.from_dict(tests, "index", columns=FTest._fields)
            .reindex(list(self._variables))
            .rename_axis("variable")
        )

    def _for_a_paper(self, **style: Unpack[Style]) -> Table:
        p_values = {} if self._by is None else self.tests()["p_value"].to_dict()
        shares = {name for name, each in self._variables.items() if each.has_levels}
        return descriptive_table(
            self.tidy(style.get("level", 0.95)), shares, p_values, self._by, self._titles, self._note, style
        )

    def __repr__(self) -> str:
        return _markup.as_text(self._for_a_paper())

    def _repr_html_(self) -> str:
        return _markup.as_html(self._for_a_paper())


def _observed(formula: str, by: str | None, sample: Sample, options: Options) -> Iterator[tuple[Observed, Framed]]:
    sample = sample.with_columns([] if by is None else [by])
    for framed in frames(formula, sample, options):
        rows = framed.frame.matrices.rows
        check_psus(sample, rows)
        if by is not None and not options.allows("labels"):
            check_spelling(sample, rows, [by])
        groups = None if by is None else operand(column(sample.frame, by).iloc[rows])
        yield Observed(sample, rows, operand(framed.frame.outcome), groups), framed


def _note(replicates: Replicates | None, framed: Sequence[Framed], count: int) -> str:
    errors = (
        "allow for the design's strata and clusters"
        if replicates is None
        else f"are from {len(replicates):,} {replicates.method} replicates"
    )
    pooling = f" Pooled over {count} plausible values or imputations by Rubin's rules, where there are any." * (
        count > 1
    )
    notes = dict.fromkeys(note for each in framed for note in each.notes)
    return " ".join(
        [f"Counts are unweighted. Percentages and means are weighted, and their errors {errors}.{pooling}", *notes]
    )


def describe(
    design: Any,
    columns: str | Sequence[str],
    by: str | None = None,
    *,
    replicates: Replicates | bool = False,
    plausible_values: Mapping[str, Sequence[str]] | None = None,
    allow: str | Sequence[str] | None = None,
) -> Description:
    """Counts, weighted shares of factors and means of numbers, by group, with tests.

    design: a `SurveyDesign`, or a list of them for imputed data sets.
    columns: names, or expressions as in a formula. `"C(grade)"` gives the shares of a number's values. Each takes the
        rows in which it is known.
    by: the column that holds the groups.
    replicates: take the errors from these, or with True from the survey's own.
    plausible_values, allow: as for `lmm`.
    """
    samples = list(map(sample_of, imputations(design)))
    names = as_list(columns)
    if not names or not (by is None or isinstance(by, str)):
        raise InputError("describe takes one column or more, and in by the name of one column.")
    chosen: Any = samples[0].replicates if replicates is True else None if replicates is False else replicates
    if replicates is not False:
        replication(chosen, samples[0], np.flatnonzero(samples[0].domain))
    formulas = {name: f"`{name}` ~ 1" if name in samples[0].column_names else f"{name} ~ 1" for name in names}
    options = options_for_each(formulas, Options(plausible_values=plausible_values, allow=allow), samples[0])
    variables = {}
    framed: list[Framed] = []
    count = 1
    for name, formula in formulas.items():
        observed, of_name = zip(
            *(pair for sample in samples for pair in _observed(formula, by, sample, options[name])), strict=True
        )
        variables[name] = described(observed, chosen)
        framed.append(of_name[0])
        count = max(count, len(observed))
    titles = {name: title for each in framed for name, title in variable_labels(each.sample.frame.attrs).items()}
    return Description(variables, by, titles, _note(chosen, framed, count))
