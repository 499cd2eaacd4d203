"""How good are the standard errors and intervals of variance components?

The model is y ~ x + z + (1 + z | cluster) with a binary z and σ = 1.5. Two or six of each cluster's ten rows are
drawn: by the cluster's number, or, informatively, two where its mean residual is negative.
"""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib import pyplot

import jaxpl
from experiments.harness import Study
from jaxpl import simulate
from jaxpl.inference import _uncertainty

FORMULA = "y ~ x + z + (1 + z | cluster)"
SIZES = {"zero": (0, 0), "small": (0.4, 0.4), "moderate": (1, 1), "large": (3, 3)}
# Resampling costs hundreds of refits a sample, so only the first so many samples get it.
RESAMPLED = {30: 100, 100: 50, 1000: 20}
BOOTSTRAP_REPLICATES = 128
COMPONENTS = {
    "var(Intercept | cluster)": "intercept",
    "cov(Intercept, z | cluster)": "covariance",
    "var(z | cluster)": "slope",
    "var(Residual)": "residual",
}


class Setting(NamedTuple):
    clusters: int
    variances: str
    effects: str
    sampling: str


SETTINGS = [
    Setting(*values)
    for values in itertools.product(RESAMPLED, SIZES, ["normal", "skewed"], ["ignorable", "informative"])
    if values[1:3] != ("zero", "skewed")
]


def draw(setting: Setting, number: int) -> jaxpl.SurveyDesign:
    generator, sd = np.random.default_rng([SETTINGS.index(setting), number]), (*SIZES[setting.variances], 1.5)
    z = generator.integers(2, size=10 * setting.clusters)
    people = simulate.population(setting.clusters, 10, sd=sd, effects=setting.effects, z=z, seed=generator)
    residual = (people["b0"] + people["b1"] * z + people["error"]).to_numpy().reshape(-1, 10).mean(1)
    two = np.repeat(residual < 0, 10) if setting.sampling == "informative" else people["cluster"] % 2 == 0
    return simulate.sample(
        people.assign(drawn=np.where(two, 2, 6)), ["cluster", "unit"], [None, "drawn"], seed=generator
    )


def errors(setting: Setting, numbers: range) -> pd.DataFrame:
    intercept, slope = SIZES[setting.variances]
    truth = dict(zip(COMPONENTS, [intercept**2, 0, slope**2, 1.5**2], strict=True))
    seeds = itertools.count()

    def jackknife(formula: str, design: jaxpl.SurveyDesign) -> jaxpl.Fit:
        return jaxpl.lmm(formula, design, efficient=False).resample(design.replicates("jackknife"))

    def bootstrap(formula: str, design: jaxpl.SurveyDesign) -> jaxpl.Fit:
        replicates = design.replicates("bootstrap", n=BOOTSTRAP_REPLICATES, seed=next(seeds))
        return jaxpl.lmm(formula, design, efficient=False).resample(replicates)

    studies = [
        ({kind: {"information": kind} for kind in ("expected", "observed")}, numbers),
        ({"jackknife": jackknife, "bootstrap": bootstrap}, numbers[: RESAMPLED[setting.clusters]]),
    ]
    rows = pd.concat(
        simulate.study(FORMULA, (draw(setting, number) for number in chosen), estimators, truth=truth).estimates
        for estimators, chosen in studies
    )
    rows = rows.assign(errors=rows["estimator"], component=rows["parameter"].map(COMPONENTS), **setting._asdict())
    return rows.assign(failed=rows["failure"] != "").dropna(subset="component")


def with_coverage(rows: pd.DataFrame) -> pd.DataFrame:
    """For each construction, whether the interval covers. A covariance's is always symmetric."""
    estimate, half = (
        rows["estimate"].to_numpy(),
        _uncertainty.half_width(rows["se"].to_numpy(), rows["df"].to_numpy(), 0.95),
    )
    for method in _uncertainty.VARIANCE_INTERVALS:
        symmetric, bounded = (_uncertainty.symmetric(estimate, half), _uncertainty.for_variance(estimate, half, method))
        low, high = np.where(rows["component"] == "covariance", symmetric, bounded)
        rows[method] = 100.0 * ((low <= rows["truth"]) & (rows["truth"] <= high))
    return rows


def summarise(rows: pd.DataFrame) -> pd.DataFrame:
    keys = [*Setting._fields, "component"]
    rows["se_ratio"] = rows["se"] / rows["estimate"].where(rows["errors"] == "expected").groupby(
        [rows[key] for key in keys]
    ).transform("std")
    groups = rows.groupby([*keys, "errors"], sort=False)
    means = groups[["se_ratio", *_uncertainty.VARIANCE_INTERVALS]].mean()
    return means.assign(samples=groups.size(), failed=groups["failed"].sum()).reset_index()


def figure(cells: pd.DataFrame):
    drawing, panels = pyplot.subplots(1, 3, figsize=(10, 3.6), sharey=True, layout="constrained")
    shown = cells[(cells["errors"] == "expected") & cells["component"].isin(["intercept", "slope"])]
    for axes, (clusters, part) in zip(panels, shown.groupby("clusters"), strict=False):
        means = part.groupby("variances", sort=False)[list(_uncertainty.VARIANCE_INTERVALS)].mean()
        axes.plot(means.index, means, "o-", label=means.columns, markersize=4)
        axes.axhline(95, color="0.7", linewidth=0.8)
        axes.set(title=f"{clusters:,} clusters", xlabel="true variances")
    panels[0].set_ylabel("coverage of 95% intervals, %")
    panels[0].legend(frameon=False)
    return drawing


def main() -> None:
    study = Study("variance_errors", __doc__, replicates=200)
    cells = summarise(with_coverage(study.each(SETTINGS[4:5] if study.quick else SETTINGS, errors)))
    study.save(cells, show=False)
    study.save_figure(figure(cells))
    columns = ["se_ratio", *_uncertainty.VARIANCE_INTERVALS]
    interior = cells[cells["variances"] != "zero"].groupby(["clusters", "component", "errors"], sort=False)
    study.save(interior[columns].mean().reset_index(), "_means")


if __name__ == "__main__":
    main()
