"""Plots of estimates and of group effects."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxpl._errors import check_choice
from jaxpl.results._intervals import half_width

if TYPE_CHECKING:
    from jaxpl.results._fit import Fit

_COLOUR = "#1f5f8b"
_MOST_LABELLED_GROUPS = 30


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib: install jaxpl with its 'plot' extra.") from None
    return pyplot


def _intervals(axes: Any, table: pd.DataFrame, labels: list[str], title: str) -> None:
    places = np.arange(len(table))[::-1]
    axes.axvline(0, color="0.7", linewidth=0.8)
    axes.hlines(places, table["ci_low"], table["ci_high"], color=_COLOUR)
    axes.plot(table["estimate"], places, "o", color=_COLOUR, markersize=4)
    axes.set_yticks(places, labels, parse_math=False)
    axes.set_ylim(-0.6, len(table) - 0.4)
    axes.set_title(title, loc="left", fontsize="medium")


def _estimates(fit: "Fit", level: float) -> Any:
    fixed, random = fit.tidy(level), fit.varcomp(level=level)
    # The intercept is usually on another scale, and would squash the rest.
    if len(fixed) > 1:
        fixed = fixed[fixed["term"] != "Intercept"]
    heights = [max(len(fixed), 1) + 1, len(random) + 1]
    figure, axes = _pyplot().subplots(
        2, figsize=(8, 0.8 + 0.3 * sum(heights)), height_ratios=heights, layout="constrained"
    )
    _intervals(axes[0], fixed, list(fixed["term"]), f"Fixed effects, with {100 * level:g}% intervals")
    _intervals(axes[1], random, fit._names[fit._structure.variances], "Variance components")
    return figure


def _caterpillars(fit: "Fit", level: float) -> Any:
    panels = list(fit.ranef().groupby(["group", "term"], sort=False))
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


def plot(fit: "Fit", kind: str, level: float) -> Any:
    check_choice("kind", kind, ["estimates", "ranef"])
    return _estimates(fit, level) if kind == "estimates" else _caterpillars(fit, level)
