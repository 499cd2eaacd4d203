"""Plots of estimates, group effects, margins and studies."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpl._errors import InputError, suggest
from jaxpl.inference._prediction import effects_table
from jaxpl.inference._tables import component_table, fixed_table
from jaxpl.inference._uncertainty import Members, half_width

_COLOUR = "#1f5f8b"
_MOST_LABELLED_GROUPS = 30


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


def _intervals(axes: Any, table: pd.DataFrame, labels: list[str], title: str, zero: bool = True) -> None:
    places = np.arange(len(table))[::-1]
    if zero:
        axes.axvline(0, color="0.7", linewidth=0.8)
    axes.hlines(places, table["ci_low"], table["ci_high"], color=_COLOUR)
    axes.plot(table["estimate"], places, "o", color=_COLOUR, markersize=4)
    axes.set_yticks(places, labels, parse_math=False)
    axes.set_ylim(-0.6, len(table) - 0.4)
    axes.set_title(title, loc="left", fontsize="medium", parse_math=False)


def estimates_figure(members: Members, level: float) -> Any:
    fixed, random = fixed_table(members, level, False), component_table(members, level=level)
    # The intercept is usually on another scale, and would squash the rest.
    if len(fixed) > 1:
        fixed = fixed[fixed["term"] != "Intercept"]
    heights = [max(len(fixed), 1) + 1, len(random) + 1]
    figure, axes = _pyplot().subplots(
        2, figsize=(8, 0.8 + 0.3 * sum(heights)), height_ratios=heights, layout="constrained"
    )
    _intervals(axes[0], fixed, list(fixed["term"]), f"Fixed effects, with {100 * level:g}% intervals")
    _intervals(axes[1], random, [component.name for component in members[0].model.components], "Variance components")
    return figure


def caterpillars(members: Members, level: float) -> Any:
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
        axes.set_title(
            f"{term}, with {100 * level:g}% conditional intervals", loc="left", fontsize="medium", parse_math=False
        )
        if len(effects) <= _MOST_LABELLED_GROUPS:
            axes.set_xticks(ranks, [str(label) for label in effects["level"]], rotation=90, parse_math=False)
        axes.set_xlabel(f"{group}, by rank", parse_math=False)
    return figure


def margins_figure(table: pd.DataFrame, title: str, outcome: str) -> Any:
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
            axes.set_xticks(range(len(places)), list(map(str, places)), parse_math=False)
            axes.set_xlim(-0.5, len(places) - 0.5)
    if keys:
        names = [", ".join(map(str, key)) for key in lines]
        _label(axes.legend(axes.lines, names, title=", ".join(map(str, keys)), frameon=False))
    axes.set_xlabel(along, parse_math=False)
    axes.set_ylabel(outcome, parse_math=False)
    axes.set_title(title, loc="left", fontsize="medium", parse_math=False)
    return figure


def forest(table: pd.DataFrame, parameters: Sequence[str]) -> Any:
    """A panel for each parameter of a tidy comparison, with a line for each fit."""
    for name in set(parameters) - set(table["parameter"]):
        raise InputError(f"No fit has a parameter {name!r}.{suggest(name, table['parameter'])}")
    fits, across = list(table["fit"].unique()), min(len(parameters), 4)
    down = math.ceil(len(parameters) / across)
    size = 1.5 + 2.6 * across, down * (0.9 + 0.22 * len(fits))
    figure, grid = _pyplot().subplots(down, across, figsize=size, sharey=True, squeeze=False, layout="constrained")
    for axes, name in zip(grid.ravel(), parameters, strict=False):
        rows = table[table["parameter"] == name].set_index("fit").reindex(fits)
        _intervals(axes, rows, list(map(str, fits)), name, zero=name != "Intercept")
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
