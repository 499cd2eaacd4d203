"""Make a population, and draw a sample from it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxpl._codes import combine, n_levels, per_level
from jaxpl._columns import as_frame, column, label_codes, numbers
from jaxpl._errors import InputError, check_choice
from jaxpl._options import Options
from jaxpl.design._survey_design import SurveyDesign
from jaxpl.simulate._outcomes import outcomes


def population(
    n_clusters: int,
    cluster_size: Any,
    *,
    n_strata: int = 1,
    beta: Any = (0, 5, 1),
    sd: Sequence[float] = (0.7, 1, 1.5),
    correlation: float = 0,
    effects: str = "normal",
    x: Any = None,
    z: Any = None,
    family: str = "gaussian",
    link: str | None = None,
    parameters: Mapping[str, Any] | None = None,
    seed: Any = None,
) -> pd.DataFrame:
    """Rows from y = β₀ + β₁x + β₂z + b0 + b1 z + error. The defaults are those of Lumley and Huang's Table 2.

    cluster_size: one size, or one per cluster.
    sd: the standard deviations of b0, b1 and the error. `correlation` is that of b0 and b1.
    effects: `"normal"`, or `"skewed"` for b0 and b1 built from centred Gamma(2) variables.
    x, z: one value per row; by default standard normal and Gamma(2).
    family, link: any other built-in family draws y given η, which is that sum without the error.
    parameters: the family's `"size"`, `"shape"` or `"thresholds"`; a Weibull time's `"censored_at"`; and for counts or
        amounts, the probability of a `"zero"` or `"hurdle"` part's zero. All but the thresholds may be given by row.
    seed: anything that `numpy.random.default_rng` takes.

    The columns are stratum, cluster, unit, x, z, b0, b1, error and y; and a Weibull time's event. A multinomial `beta`
    has three numbers for each category after the first. Those have independent effects: b0, b1, then b0_2, b1_2...
    """
    check_choice("effects", effects, ["normal", "skewed"])
    betas = np.atleast_2d(np.asarray(beta, float))
    if (
        betas.shape[1:] != (3,)
        or (len(betas) > 1 and family != "multinomial")
        or len(sd) != 3
        or min(sd) < 0
        or not -1 <= correlation <= 1
    ):
        raise InputError("beta and sd take three numbers each, sd none negative, and correlation lies in [-1, 1].")
    if not 1 <= n_strata <= n_clusters or np.shape(cluster_size) not in ((), (n_clusters,)) or np.min(cluster_size) < 1:
        raise InputError("A population needs a cluster in every stratum, and a positive size for every cluster.")
    generator, cluster = np.random.default_rng(seed), np.repeat(np.arange(n_clusters), cluster_size)
    x = generator.normal(size=len(cluster)) if x is None else np.asarray(x, float)
    z = generator.gamma(2, size=len(cluster)) if z is None else np.asarray(z, float)
    if x.shape != cluster.shape or z.shape != cluster.shape:
        raise InputError(f"x and z need one value for each of the {len(cluster):,} rows.")
    columns = {
        "stratum": cluster * n_strata // n_clusters,
        "cluster": cluster,
        "unit": np.arange(len(cluster)),
        "x": x,
        "z": z,
    }
    predictors = []
    for number, (intercept, of_x, of_z) in enumerate(betas, 1):
        shape = 2, n_clusters
        draws = (
            generator.normal(size=shape) if effects == "normal" else (generator.gamma(2, size=shape) - 2) / np.sqrt(2)
        )
        b0 = sd[0] * draws[0, cluster]
        b1 = sd[1] * (correlation * draws[0] + np.sqrt(1 - correlation**2) * draws[1])[cluster]
        columns |= {"b0": b0, "b1": b1} if number == 1 else {f"b0_{number}": b0, f"b1_{number}": b1}
        predictors.append(intercept + of_x * x + (of_z + b1) * z + b0)
    return pd.DataFrame(
        columns | outcomes(Options(family=family, link=link), np.array(predictors), sd[2], parameters or {}, generator)
    )


def _sizes(frame: pd.DataFrame, size: int | str | None, rows: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """How many units to draw from each cell."""
    given = (
        numbers(column(frame, size), "The sample size")[rows]
        if isinstance(size, str)
        else np.full(len(rows), size or np.inf)
    )
    wanted = per_level(cell, given)
    if size == 0 or not ((wanted[cell] == given) & (given >= 1) & (given == np.floor(given))).all():
        raise InputError(
            f"The sample size {size!r} must be a positive whole number, the same within each stratum or parent unit."
        )
    return wanted


def sample(
    population: Any,
    ids: Sequence[str],
    sizes: Sequence[int | str | None],
    *,
    strata: str | Sequence[str] | None = None,
    seed: Any = None,
    **design_options: Any,
) -> SurveyDesign:
    """Draw a simple random sample at each stage, and return its design.

    sizes: for each stage, how many units to draw from every stratum or parent unit: a number, None for all,
        or the name of a column. Sampling is informative if that column, or a stratum, depends on the effects.

    The design's data gain the population sizes N1, N2, ... Other keywords go to `SurveyDesign`.
    """
    frame, generator = as_frame(population, "population"), np.random.default_rng(seed)
    layers = [strata] if isinstance(strata, str) else list(strata or [])
    if isinstance(ids, str) or len(sizes) != len(ids) or len(layers) > len(ids):
        raise InputError("ids and sizes must be lists with one entry for each stage.")
    rows, parent, counts = np.arange(len(frame)), np.zeros(len(frame), np.int32), {}
    for stage, (name, size) in enumerate(zip(ids, sizes, strict=True)):
        within = label_codes(column(frame, layers[stage]))[rows] if stage < len(layers) else 0 * parent
        cell = combine(parent, within)
        unit = combine(cell, label_codes(column(frame, name))[rows])
        unit_cell = per_level(unit, cell)
        # Units are numbered cell by cell, so shuffling within cells and keeping the first few is a sample.
        shuffled = np.argsort(unit_cell + generator.random(n_levels(unit)))
        drawn = np.zeros(len(shuffled), bool)
        drawn[shuffled] = (
            np.arange(len(shuffled)) - np.searchsorted(unit_cell, unit_cell)
            < _sizes(frame, size, rows, cell)[unit_cell]
        )
        counts[f"N{stage + 1}"] = np.bincount(unit_cell)[cell]
        rows, parent = rows[drawn[unit]], unit[drawn[unit]]
        counts = {label: values[drawn[unit]] for label, values in counts.items()}
    return SurveyDesign(
        frame.iloc[rows].assign(**counts), list(ids), strata=layers or None, fpc=list(counts), **design_options
    )
