"""The summary of a fit, as text and as HTML."""

import html
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxpl.results._records import components
from jaxpl.results._tables import variance_positions

if TYPE_CHECKING:
    from jaxpl.results._fit import Fit


class _Table(NamedTuple):
    title: str
    columns: list[tuple[str, list[str]]]
    n_labels: int  # Leading columns that are aligned left.

    def text(self) -> str:
        padded = []
        for i, (head, cells) in enumerate(self.columns):
            width = max(map(len, [head, *cells]))
            padded.append([cell.ljust(width) if i < self.n_labels else cell.rjust(width) for cell in (head, *cells)])
        return "\n".join([self.title, *(" " + "  ".join(row).rstrip() for row in zip(*padded, strict=True))])

    def html(self) -> str:
        def row(cells: tuple[str, ...], tag: str) -> str:
            sides = ("left" if i < self.n_labels else "right" for i in range(len(cells)))
            inner = (
                f'<{tag} style="text-align:{side}">{html.escape(c)}</{tag}>'
                for c, side in zip(cells, sides, strict=True)
            )
            return f"<tr>{''.join(inner)}</tr>"

        heads, columns = zip(*self.columns, strict=True)
        body = "".join(row(cells, "td") for cells in zip(*columns, strict=True))
        title = f"<p><b>{html.escape(self.title)}</b></p>"
        return f"{title}<table><thead>{row(heads, 'th')}</thead><tbody>{body}</tbody></table>"


class Summary(str):
    """Text that also has an HTML form."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def number(value: float) -> str:
    """Four significant digits, without an exponent for everyday sizes."""
    if not np.isfinite(value):
        return "NA"
    if value == 0:
        return "0"
    size = int(np.floor(np.log10(abs(value))))
    return f"{value:.{max(3 - size, 0)}f}" if -5 <= size < 9 else f"{value:.3e}"


def _numbers(values: pd.Series) -> list[str]:
    return [number(value) for value in values]


def _common_columns(table: pd.DataFrame) -> list[tuple[str, list[str]]]:
    columns = [("2.5%", _numbers(table["ci_low"])), ("97.5%", _numbers(table["ci_high"]))]
    if "fmi" in table:
        columns += [("df", [f"{df:.1f}" for df in table["df"]]), ("FMI", [f"{share:.2f}" for share in table["fmi"]])]
    return columns


def _random_table(fit: "Fit") -> _Table:
    table = fit.varcomp()
    first, second = variance_positions(components(fit._recipe, fit._first.source.family))
    values, is_variance = table["estimate"].to_numpy(), first == second
    with np.errstate(divide="ignore", invalid="ignore"):
        correlations = values / np.sqrt(values[first] * values[second])
    names = [row.term1 if row.term1 == row.term2 else f"cov({row.term1}, {row.term2})" for row in table.itertuples()]
    groups = table["group"].where(table["group"] != table["group"].shift(), "")
    columns = [
        ("Group", list(groups)),
        ("Name", names),
        ("Variance", _numbers(values)),
        ("Std.Err.", _numbers(table["se"])),
    ]
    columns += _common_columns(table)
    columns.append(
        ("Std.Dev.", [number(np.sqrt(v)) if own else "" for v, own in zip(values, is_variance, strict=True)])
    )
    if not is_variance.all():
        columns.append(
            (
                "Corr.",
                [
                    "" if own else f"{r:.2f}".replace("nan", "NA")
                    for r, own in zip(correlations, is_variance, strict=True)
                ],
            )
        )
    return _Table("Random effects:", columns, 2)


def _estimate_table(title: str, table: pd.DataFrame) -> _Table:
    columns = [
        ("", list(table["term"])),
        ("Estimate", _numbers(table["estimate"])),
        ("Std.Err.", _numbers(table["se"])),
    ]
    p_values = ["<0.0001" if p < 1e-4 else f"{p:.4f}" for p in table["p_value"]]
    tests = [("t", [f"{t:.2f}" for t in table["statistic"]]), ("p", p_values)]
    return _Table(title, [*columns, *_common_columns(table), *tests], 1)


def _sample_lines(fit: "Fit") -> list[str]:
    counts, design = fit._first.counts, fit._first.source.design
    rows = f"Rows: {fit.n_obs:,} used, {int(design._domain.sum()) - fit.n_obs:,} dropped for missing values"
    groups = []
    for factor, codes in zip(fit._recipe.factors, fit._first.source.frame.matrices.groups, strict=True):
        alone = np.count_nonzero(np.bincount(codes) == 1)
        groups.append(f"{factor.name} {len(factor.levels):,}" + (f" ({alone:,} of one row)" if alone else ""))
    lines = [rows, f"Groups: {', '.join(groups)}"]
    if counts.all_pairs:
        lines.append(f"Pairs: all {fit.n_pairs:,}, of which {counts.n_correlated_pairs:,} are correlated")
    elif counts.n_unpaired is not None:
        lines.append(f"Pairs: {fit.n_pairs:,}; rows in no pair: {counts.n_unpaired:,}")
    resampling = fit._first.resampling
    if resampling is None:
        errors = f"sandwich ({fit._first.source.options.information} information)"
    else:
        errors = f"{len(resampling.status):,} {resampling.method} replicates ({fit.n_failed_replicates} failed)"
    lines.append(f"Standard errors: {errors}, {fit.df:,} degrees of freedom")
    if fit.n_imputations > 1:
        lines.append(f"Pooled over {fit.n_imputations} imputations; FMI is the fraction of missing information")
    return lines


def _notices(fit: "Fit") -> list[str]:
    notices = list(fit._first.source.notes)
    if dropped := [name for name in fit._recipe.fixed_columns if name not in fit._recipe.fixed_names]:
        notices.append(f"Dropped as collinear or empty: {', '.join(dropped)}")
    if len({len(member.source.y) for member in fit._members}) > 1:
        notices.append("The imputations have different numbers of rows; the smallest is shown.")
    if fit.singular:
        count = sum(member.singular for member in fit._members)
        where = f" in {count} of {fit.n_imputations} imputations" if fit.n_imputations > 1 else ""
        notices.append(f"Singular fit{where}: a variance is 0, or effects are perfectly correlated.")
    if not fit.converged:
        notices.append(f"NOT CONVERGED, so do not rely on these numbers. {fit.optimiser.message}")
    return notices


def summarise(fit: "Fit") -> Summary:
    source = fit._first.source
    design = [f"  {line}" for line in source.design._describe()]
    head = "\n".join([source.title, f"Formula: {fit.formula}", "Design:", *design, *_sample_lines(fit)])
    blocks: list[str | _Table] = [head, _random_table(fit), _estimate_table("Fixed effects:", fit.tidy())]
    if source.family.parameters:
        blocks.append(_estimate_table("Family parameters:", fit.family_parameters()))
    if notices := _notices(fit):
        blocks.append("\n".join(notices))
    summary = Summary("\n\n".join(block if isinstance(block, str) else block.text() for block in blocks))
    summary._html = "".join(f"<pre>{html.escape(b)}</pre>" if isinstance(b, str) else b.html() for b in blocks)
    return summary
