"""Plots of estimates, group effects, residuals, margins and studies."""

import functools
import math
import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxpl._errors import InputError, suggest
from jaxpl.inference._prediction import effects_table, predict, residuals
from jaxpl.inference._uncertainty import Members, half_width
from jaxpl.reports._columns import Column
from jaxpl.reports._paper_table import fixed_blocks, row_labels, with_references
from jaxpl.reports._paper_words import PaperLabels

_COLOUR = "#1f5f8b"
_MOST_LABELLED_GROUPS = 30
_MOST_POINTS = 2000
_BINS = 20


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib: install jaxpl with its 'plot' extra.") from None
    return pyplot


def _label(legend: Any) -> None:
    """Text between two dollar signs is no formula."""
    for text in (legend.get_title(), *legend.get_texts()):
        text.set_parse_math(False)


def _intervals(axes: Any, table: pd.DataFrame, labels: Sequence[str], title: str, null: float | None = 0) -> None:
    """`null` is the value of no effect: 1 puts ratios on a logarithmic axis."""
    places = np.arange(len(table))[::-1]
    if null == 1:
        axes.set_xscale("log")
        low, high = np.nanmin([*table["ci_low"], 1]), np.nanmax([*table["ci_high"], 1])
        steps = (1,) if high > 300 * low else (1, 2, 5) if high > 5 * low else None
        ticker = _pyplot().matplotlib.ticker
        axes.xaxis.set_major_locator(ticker.MaxNLocator(4) if steps is None else ticker.LogLocator(subs=steps))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_locator(ticker.NullLocator())
    if null is not None:
        axes.axvline(null, color="0.7", linewidth=0.8)
    axes.hlines(places, table["ci_low"], table["ci_high"], color=_COLOUR)
    axes.plot(table["estimate"], places, "o", color=_COLOUR, markersize=4)
    axes.set_yticks(places, labels, parse_math=False)
    axes.set_ylim(-0.6, len(table) - 0.4)
    _title(axes, title)


def _title(axes: Any, text: str) -> None:
    axes.set_title(text, loc="left", fontsize="medium", parse_math=False)


def estimates_figure(column: Column, labels: PaperLabels, level: float, exponentiate: bool) -> Any:
    """A panel for each predictor, and unless those show ratios, one for the variances."""
    shown = row_labels([column], labels, with_predictors=False)
    fixed = column.rows("fixed", level, exponentiate)
    # The intercept is usually on another scale, and would squash the rest.
    names = [name for name in fixed.index if column.factors[name] != (("Intercept", None),)] or list(fixed.index)
    blocks = fixed_blocks(with_references(names, [column]), [column], labels, exponentiate)
    panels = {
        f"{heading}, with {100 * level:g}% intervals": fixed.reindex(listed) for heading, listed in blocks.items()
    }
    if len(random := column.rows("random", level, False)) and not (exponentiate and panels):
        panels["Variance components"] = random
    heights = [len(table) + 1 for table in panels.values()]
    size = 8, 0.8 + 0.3 * sum(heights)
    figure, grid = _pyplot().subplots(
        len(panels), figsize=size, height_ratios=heights, squeeze=False, layout="constrained"
    )
    for axes, (title, table) in zip(grid[:, 0], panels.items(), strict=True):
        is_reference = table.index.isin(list(column.references.values()))
        texts = [shown[name] + " (ref.)" * bool(is_one) for name, is_one in zip(table.index, is_reference, strict=True)]
        _intervals(axes, table, texts, title, int(exponentiate))
        places = np.flatnonzero(is_reference[::-1])
        if len(places):
            axes.plot(
                [int(exponentiate)] * len(places), places, "o", color=_COLOUR, markersize=4, markerfacecolor="white"
            )
    return figure


def caterpillars(members: Members, labels: PaperLabels, level: float) -> Any:
    panels = list(effects_table(members, True, None).groupby(["group", "term"], sort=False))
    figure, grid = _pyplot().subplots(len(panels), figsize=(8, 2.8 * len(panels)), squeeze=False, layout="constrained")
    for axes, ((group, term), effects) in zip(grid[:, 0], panels, strict=True):
        effects, ranks = effects.sort_values("estimate"), np.arange(1, len(effects) + 1)
        half = half_width(effects["sd"].to_numpy(), np.array(np.inf), level)
        axes.axhline(0, color="0.7", linewidth=0.8)
        axes.vlines(
            ranks, effects["estimate"] - half, effects["estimate"] + half, color=_COLOUR, alpha=0.4, linewidth=1
        )
        axes.plot(ranks, effects["estimate"], ".", color=_COLOUR, markersize=4)
        _title(axes, f"{labels.of_term(term)}, with {100 * level:g}% conditional intervals")
        if len(effects) <= _MOST_LABELLED_GROUPS:
            axes.set_xticks(ranks, [str(label) for label in effects["level"]], rotation=90, parse_math=False)
        axes.set_xlabel(f"{labels.of_column(group)}, by rank", parse_math=False)
    return figure


def _against_normal(axes: Any, values: np.ndarray, title: str) -> None:
    """A few thousand quantiles show a larger sample."""
    shares = (np.arange(min(len(values), _MOST_POINTS)) + 0.5) / min(len(values), _MOST_POINTS)
    axes.plot(special.ndtri(shares), np.quantile(values, shares, method="hazen"), ".", color=_COLOUR, markersize=4)
    axes.axline((0, values.mean()), slope=values.std(), color="0.5", linewidth=0.8)
    axes.set_xlabel("Normal quantile")
    _title(axes, title)


def _binned_residuals(axes: Any, members: Members) -> None:
    """Their weighted means in bins of the prediction, with what chance alone would give."""
    fitted = np.reshape(predict(members, None, "marginal", "response", False).to_numpy(), (len(members[0].model.y), -1))
    found = np.reshape(residuals(members, "marginal").to_numpy(), fitted.shape).ravel()
    weights = np.repeat(members[0].model.row_weights, fitted.shape[1])
    psus = np.repeat(members[0].model.sample.psus.of_row[members[0].model.frame.matrices.rows], fitted.shape[1])
    is_known = np.isfinite(found)
    bins = pd.qcut(fitted.ravel()[is_known], _BINS, labels=False, duplicates="drop")
    table = pd.DataFrame({"weight": weights, "fitted": weights * fitted.ravel(), "residual": weights * found})[is_known]
    by_psu = table.groupby([np.nan_to_num(bins), psus[is_known]]).sum()
    totals = by_psu.groupby(level=0).sum()
    x, y = totals["fitted"] / totals["weight"], totals["residual"] / totals["weight"]
    deviations = by_psu["residual"] - by_psu["weight"].mul(y, level=0)
    errors = np.sqrt((deviations**2).groupby(level=0).sum()) / totals["weight"]
    axes.axhline(0, color="0.7", linewidth=0.8)
    axes.errorbar(x, y, 2 * errors, fmt="o", color=_COLOUR, markersize=4, linewidth=1)
    axes.set_xlabel("Prediction, averaged over the groups")
    _title(axes, "Mean residuals, \N{PLUS-MINUS SIGN} 2 errors")


def diagnostics(members: Members, labels: PaperLabels) -> Any:
    """Residuals against predictions; and against normal quantiles, a linear model's residuals and the group effects."""
    members = members[:1]  # Averaging over imputations would make any residuals look normal.
    model = members[0].model
    panels: list[Callable[[Any], None]] = []
    if getattr(model.family, "outcome", None) != "survival":
        panels.append(functools.partial(_binned_residuals, members=members))
    if model.is_linear:
        panels.append(
            functools.partial(_against_normal, values=residuals(members, "conditional").to_numpy(), title="Residuals")
        )
    if members[0].structure.sizes:
        for (group, term), effects in effects_table(members, False, None).groupby(["group", "term"], sort=False):
            title = f"{labels.of_term(term)} ({labels.of_column(group)})"
            panels.append(functools.partial(_against_normal, values=effects["estimate"].to_numpy(), title=title))
    if not panels:
        raise InputError("A model of censored times with no random effects has no residuals to plot.")
    across = min(len(panels), 2)
    down = math.ceil(len(panels) / across)
    figure = _pyplot().figure(figsize=(4 * across, 3.2 * down), layout="constrained")
    for place, draw in enumerate(panels, 1):
        draw(figure.add_subplot(down, across, place))
    return figure


class Margins(pd.DataFrame):
    """What `Fit.margins` returns: a data frame that can also plot itself."""

    _metadata = ["_titles", "_labels"]  # noqa: RUF012
    _titles: tuple[str, str]
    _labels: Mapping[str, str] = {}  # The file's.

    def plot(self, *, labels: Mapping[str, str] | None = None) -> Any:
        """A matplotlib figure along the first column, with a line for each combination of the other labels.

        labels: `{name: text}` for the columns, their levels and the outcome.
        """
        return _margins_figure(pd.DataFrame(self), *self._titles, PaperLabels(labels or {}, {}, self._labels, {}))


def with_plot(table: pd.DataFrame, titles: tuple[str, str], labels: Mapping[str, str]) -> Margins:
    margins = Margins(table)
    margins._titles = titles
    margins._labels = labels
    return margins


def _margins_figure(table: pd.DataFrame, title: str, outcome: str, words: PaperLabels) -> Any:
    labels = list(table.columns[: table.columns.get_loc("estimate")])
    if not labels:
        raise InputError("One margin makes no plot. Give at or by.")
    along, *keys = sorted(labels, key=lambda name: table[name].nunique() == 1)
    places = list(table[along].unique())
    is_curve = len(places) > 2 and table[along].dtype.kind in "fiuM"
    figure, axes = _pyplot().subplots(figsize=(7, 4), layout="constrained")
    lines = dict(iter(table.groupby(keys, sort=False))) if keys else {(): table}
    for number, line in enumerate(lines.values()):
        line = line.sort_values(along) if is_curve else line
        x = line[along] if is_curve else np.array(list(map(places.index, line[along])), float)
        x = x if is_curve else x + 0.08 * (number - (len(lines) - 1) / 2)
        (drawn,) = axes.plot(x, line["estimate"], "-" if is_curve else "o", color=None if keys else _COLOUR)
        if is_curve:
            axes.fill_between(x, line["ci_low"], line["ci_high"], color=drawn.get_color(), alpha=0.2, linewidth=0)
        else:
            axes.vlines(x, line["ci_low"], line["ci_high"], color=drawn.get_color())
            axes.set_xticks(
                range(len(places)), [words.of_level(along, str(place)) for place in places], parse_math=False
            )
            axes.set_xlim(-0.5, len(places) - 0.5)
    if keys:
        names = [", ".join(map(words.of_level, keys, map(str, levels))) for levels in lines]
        heading = textwrap.fill(", ".join(words.of_variable(str(key)) for key in keys), 24)
        _label(axes.legend(axes.lines, names, title=heading, frameon=False, loc="upper left", bbox_to_anchor=(1, 1)))
    axes.set_xlabel(words.of_variable(along), parse_math=False)
    # The outcome's name can stand within others, as in P(y = 1).
    named = re.sub(r"[\w.]+", lambda word: words.of_column(word.group()), outcome)
    axes.set_ylabel(textwrap.fill(words.given.get(outcome, named), 45), parse_math=False)
    _title(axes, title)
    return figure


def forest(table: pd.DataFrame, parameters: Sequence[str]) -> Any:
    """A panel for each parameter of a tidy comparison, with a line for each fit."""
    for name in set(parameters) - set(table["parameter"]):
        raise InputError(f"No fit has a parameter {name!r}.{suggest(name, table['parameter'])}")
    fits, across = list(table["fit"].unique()), min(len(parameters), 4)
    down = math.ceil(len(parameters) / across)
    size = 1.5 + 2.6 * across, down * (1.1 + 0.22 * len(fits))
    figure, grid = _pyplot().subplots(down, across, figsize=size, sharey=True, squeeze=False, layout="constrained")
    for axes, name in zip(grid.ravel(), parameters, strict=False):
        rows = table[table["parameter"] == name].set_index("fit").reindex(fits)
        null = 1 if rows["is_ratio"].any() else None if name == "Intercept" else 0
        _intervals(axes, rows, list(map(str, fits)), textwrap.fill(rows["label"].dropna().iloc[0], 28), null)
    for axes in grid.ravel()[len(parameters) :]:
        axes.set_visible(False)
    return figure


def study_panels(table: pd.DataFrame, level: float) -> Any:
    """A simulation's measures, with bars of two Monte Carlo errors."""
    parameters = list(table.index.unique("parameter"))
    estimators = list(table.index.unique("estimator"))
    height = 1.4 + len(parameters) * (0.2 + 0.12 * len(estimators))
    figure, panels = _pyplot().subplots(1, 3, figsize=(10, height), sharey=True, layout="constrained")
    for number, estimator in enumerate(estimators):
        rows = table.loc[estimator].reindex(parameters)
        places = np.arange(len(rows)) + 0.6 * ((number + 0.5) / len(estimators) - 0.5)
        ratio = rows["mean_se"] / rows["spread"]
        measures = (
            (rows["bias"] / rows["spread"], rows["bias_mcse"] / rows["spread"]),
            (ratio, ratio * np.hypot(rows["mean_se_mcse"] / rows["mean_se"], rows["spread_mcse"] / rows["spread"])),
            (100 * rows["coverage"], 100 * rows["coverage_mcse"]),
        )
        for axes, (values, errors) in zip(panels, measures, strict=True):
            axes.errorbar(values, places, xerr=2 * errors, fmt="o", markersize=4)
    titles = {"Bias / spread": 0, "Mean error / spread": 1, "Coverage, %": 100 * level}
    for axes, (title, ideal) in zip(panels, titles.items(), strict=True):
        axes.axvline(ideal, color="0.7", linewidth=0.8, zorder=0)
        axes.set_title(title, loc="left", fontsize="medium")
    panels[0].set_yticks(range(len(parameters)), parameters, parse_math=False)
    panels[0].invert_yaxis()
    _label(figure.legend(panels[0].containers, estimators, loc="outside lower center", ncols=4, frameon=False))
    return figure
