"""The summary of a fit, as text and as HTML."""

import html
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxpl._errors import first_few, option
from jaxpl.design._description import design_lines
from jaxpl.families._categorical import Ordinal
from jaxpl.families._predictors import Multinomial
from jaxpl.inference._tables import component_table, family_table, fixed_table, residual_table, variance_positions
from jaxpl.inference._uncertainty import Members
from jaxpl.models._model import Model
from jaxpl.models._residual_model import is_positive_definite
from jaxpl.reports._overview import Overview

# Below this share of the effective number of clusters, the pair weights are worth a remark.
_MUCH_PRECISION_LOST = 0.75


class TextTable(NamedTuple):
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


def _common_columns(table: pd.DataFrame, with_df: bool = False) -> list[tuple[str, list[str]]]:
    columns = [("2.5%", _numbers(table["ci_low"])), ("97.5%", _numbers(table["ci_high"]))]
    if "fmi" in table or with_df:
        columns.append(("df", [f"{df:.1f}" for df in table["df"]]))
    if "fmi" in table:
        columns.append(("FMI", [f"{share:.2f}" for share in table["fmi"]]))
    return columns


def _random_table(members: Members) -> TextTable:
    table, (first, second) = component_table(members), variance_positions(members[0].model.components)
    values, is_variance = table["estimate"].to_numpy(), first == second
    with np.errstate(divide="ignore", invalid="ignore"):
        correlations = values / np.sqrt(values[first] * values[second])
    names = [row.term1 if row.term1 == row.term2 else f"cov({row.term1}, {row.term2})" for row in table.itertuples()]
    groups = table["group"].where(table["group"] != table["group"].shift(), "")
    deviations = np.where(is_variance, [number(value) for value in np.sqrt(np.abs(values))], "")
    shown = np.where(is_variance, "", [f"{r:.2f}".replace("nan", "NA") for r in correlations])
    columns = [("Group", list(groups)), ("Name", names), ("Variance", _numbers(values))]
    columns += [("Std.Err.", _numbers(table["se"])), *_common_columns(table), ("Std.Dev.", deviations.tolist())]
    columns += [] if is_variance.all() else [("Corr.", shown.tolist())]
    return TextTable("Random effects:" if members[0].model.factor_names else "Variance:", columns, 2)


def _estimate_table(title: str, table: pd.DataFrame, with_df: bool) -> TextTable:
    columns = [
        ("", list(table["term"])),
        ("Estimate", _numbers(table["estimate"])),
        ("Std.Err.", _numbers(table["se"])),
    ]
    p_values = ["<0.0001" if p < 1e-4 else f"{p:.4f}".replace("nan", "NA") for p in table["p_value"]]
    tests = [("t", [f"{t:.2f}".replace("nan", "NA") for t in table["statistic"]]), ("p", p_values)]
    return TextTable(title, [*columns, *_common_columns(table, with_df), *tests], 1)


def _sample_lines(members: Members, fit: Overview) -> list[str]:
    counts, model, resampling = members[0].counts, members[0].model, members[0].resampling
    sample, groups = model.sample, []
    for factor, codes in zip(model.frame.recipe.factors, model.frame.matrices.groups, strict=True):
        alone = np.count_nonzero(np.bincount(codes) == 1)
        groups.append(f"{factor.name} {len(factor.levels):,}" + (f" ({alone:,} of one row)" if alone else ""))
    units = f"Clusters of PSUs ({':'.join(map(str, sample.psus.columns))})" if sample.is_clustered else "PSUs"
    units += f": {counts.present.sum():,} of {len(sample.psus):,} used"
    if counts.effective_clusters is not None:
        weights = "the pair weights" if model.method == "pairwise" else "the weights"
        units += f"; effective number of clusters under {weights}: {counts.effective_clusters:,.1f}"
    rows = f"Rows: {fit.n_obs:,} used, {int(sample.domain.sum()) - fit.n_obs:,} dropped for missing values"
    lines = [rows, *([f"Groups: {', '.join(groups)}"] if groups else []), units]
    if model.options.pairs == "all":
        lines.append(f"Pairs: all {fit.n_pairs:,}, of which {counts.n_correlated_pairs:,} are correlated")
    elif counts.n_unpaired is not None:
        lines.append(f"Pairs: {fit.n_pairs:,}; rows in no pair: {counts.n_unpaired:,}")
    errors = f"sandwich ({model.options.information} information)"
    if sample.crossed:
        ways = len(model.unit_names)
        errors = f"{'two' if ways == 2 else ways}-way {errors}, by {' and '.join(model.unit_names)}"
    if resampling is not None:
        floor = "" if resampling.added is None else f", and no less than the {errors}"
        errors = f"{len(resampling.status):,} {resampling.method} replicates ({fit.n_failed_replicates} failed){floor}"
    lines.append(f"Standard errors: {errors}, {fit.df:,} degrees of freedom")
    if held := [model.factor_names[factor] for factor in model.held_fixed]:
        lines.append(f"Held fixed by the errors, because they span PSUs: the levels of {', '.join(held)}")
    if fit.n_imputations > 1:
        lines.append(f"Pooled over {fit.n_imputations} imputations; FMI is the fraction of missing information")
    return lines


def _method_notices(members: Members, fit: Overview) -> list[str]:
    model, counts, notices = members[0].model, members[0].counts, []
    weighting = model.options.cluster_weighting if model.method == "pairwise" else None
    if model.event is not None:
        notices.append(f"The modelled event is {model.frame.outcome.name} = {model.event}.")
    if model.response is not None and model.response.outcome == "survival":
        notices.append(f"Events: {model.columns[0].sum():,.0f}. The coefficients are log hazard ratios.")
    if model.residuals is not None and model.residuals.covariance.n_dispersion:
        notices.append(f"The residual variance is multiplied by exp(dispersion {model.options.dispersion}).")
    if (correlation := model.options.correlation) is not None:
        notices.append(f"The residuals' correlation is {getattr(correlation, 'name', correlation)}.")
    if isinstance(model.family, Ordinal):
        notices.append(f"The order of {model.frame.outcome.name} is {' < '.join(model.family.categories)}.")
    if isinstance(model.family, Multinomial):
        notices.append(f"The reference category of {model.frame.outcome.name} is {model.family.categories[0]}.")
    if zeros := getattr(model.family, "zeros", None):
        notices.append(
            f"The coefficients of {zeros} are log odds of {'an extra zero' if zeros == 'zero' else 'a zero'}."
        )
    if model.gives_prevalence_ratios:
        notices.append("The outcome is 0 or 1, so the coefficients are log prevalence ratios.")
    if weighting == "units":
        notices.append("Clusters are weighted by their size, not by their number of pairs.")
    if weighting == "rows":
        notices.append("Every row counts by its own weight, in a pair or not.")
    if members[0].differences is not None:
        weights = fit.difference_weight
        by_factor = weights if isinstance(weights, dict) else {"": weights}
        shown = ", ".join(f"{c:.3g} ({name})".removesuffix(" ()") for name, c in by_factor.items())
        how = ", chosen automatically" if model.options.difference_weight == "auto" else ""
        notices.append(f"Difference weight: {shown}{how}.")
    if model.by_association:
        notices.append("The variances come from the association within pairs alone.")
    if members[0].correction is not None:
        withheld = sum(member.correction.is_withheld for member in members if member.correction)
        corrected = (
            "Variances, errors"
            if model.is_linear and model.method != "single" and withheld < len(members)
            else "Errors"
        )
        notices.append(f"{corrected} and degrees of freedom have the small-sample corrections for few or unequal PSUs.")
        if withheld:
            where = f" in {withheld} of {len(members)} imputations" if len(members) > 1 else ""
            notices.append(f"The variances' correction for bias was withheld{where}.")
    if integrals := members[0].summation.integrals:
        notices.append(f"Integrals use {integrals}.")
    by_pairs, by_rows = counts.effective_clusters, counts.effective_by_rows
    is_papers = weighting == "pairs" and not model.options.efficient
    if is_papers and by_pairs and by_rows and by_pairs < _MUCH_PRECISION_LOST * by_rows:
        notices.append(
            f"The pair weights cost precision: the default estimator has {by_rows:,.0f} effective clusters, not "
            f"{by_pairs:,.0f}."
        )
    return [*notices, *dict.fromkeys(note for member in members for note in member.model.notes)]


def _doubts(members: Members, fit: Overview) -> list[str]:
    recipe, notices = members[0].model.frame.recipe, []
    if dropped := [name for name in recipe.fixed_columns if name not in recipe.fixed_names]:
        notices.append(f"Dropped as collinear or empty: {', '.join(dropped)}")
    if len({len(member.model.y) for member in members}) > 1:
        notices.append("The imputations have different numbers of rows; the smallest is shown.")
    if members[0].fragile:
        notices.append(f"Resting on one PSU, so without a design-based error: {first_few(members[0].fragile, 10)}")
    if not all(is_positive_definite(member.model, member.parameters[member.structure.extras]) for member in members):
        notices.append("The residual correlations do not form a positive definite matrix.")
    if fit.singular:
        count = sum(member.singular for member in members)
        where = f" in {count} of {fit.n_imputations} imputations" if fit.n_imputations > 1 else ""
        notices.append(f"Singular fit{where}: a variance is 0, or effects are perfectly correlated.")
    if not fit.converged:
        notices.append(f"NOT CONVERGED, so do not rely on these numbers. {fit.optimiser.message}")
    return notices


def _estimator_line(model: Model) -> list[str]:
    options = model.options
    if model.method != "pairwise":
        return []
    reason = ""
    if options.pairs == "all":
        reason = f", because {option('pairs', 'all')} excludes the efficient one"
    elif not options.efficient:
        reason = f" ({option('efficient', False)})"
    return [f"Estimator: {model.estimator}{reason}"]


def summarise(members: Members) -> Summary:
    model, fit, with_df = members[0].model, Overview(members), members[0].correction is not None
    design = [f"  {line}" for line in design_lines(model.sample)]
    further = [f"  {each.formula}" for each in model.frame.recipe.predictors if each.formula != fit.formula]
    opening = [model.title, f"Formula: {fit.formula}", *further, *_estimator_line(model), "Design:"]
    head = "\n".join([*opening, *design, *_sample_lines(members, fit)])
    blocks: list[str | TextTable] = [head, *([_random_table(members)] if model.components else [])]
    tables = {"Fixed effects:": fixed_table(members, 0.95, False), "Family parameters:": family_table(members, 0.95)}
    tables["Residual parameters:"] = residual_table(members, 0.95)
    blocks += [_estimate_table(title, table, with_df) for title, table in tables.items() if len(table)]
    if notices := [*_method_notices(members, fit), *_doubts(members, fit)]:
        blocks.append("\n".join(notices))
    summary = Summary("\n\n".join(block if isinstance(block, str) else block.text() for block in blocks))
    summary._html = "".join(f"<pre>{html.escape(b)}</pre>" if isinstance(b, str) else b.html() for b in blocks)
    return summary
