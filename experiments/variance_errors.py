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
from jaxpl.results import _intervals

FORMULA = "y ~ x + z + (1 + z | cluster)"
SIZES = {"zero": (0, 0), "small": (0.4, 0.4), "moderate": (1, 1), "large": (3, 3)}
# Resampling costs hundreds of refits a sample, so only the first so many samples get it.
RESAMPLED = {30: 100, 100: 50, 1000: 20}
BOOTSTRAP_REPLICATES = 128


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


def one_sample(setting: Setting, number: int) -> pd.DataFrame:
    generator, sd = np.random.default_rng([SETTINGS.index(setting), number]), (*SIZES[setting.variances], 1.5)
    z = generator.integers(2, size=10 * setting.clusters)
    people = simulate.population(setting.clusters, 10, sd=sd, effects=setting.effects, z=z, seed=generator)
    residual = (people["b0"] + people["b1"] * z + people["error"]).to_numpy().reshape(-1, 10).mean(1)
    two = np.repeat(residual < 0, 10) if setting.sampling == "informative" else people["cluster"] % 2 == 0
    design = simulate.sample(
        people.assign(drawn=np.where(two, 2, 6)), ["cluster", "unit"], [None, "drawn"], seed=generator
    )
    fits = {kind: jaxpl.lmm(FORMULA, design, information=kind) for kind in ("expected", "observed")}
    if number < RESAMPLED[setting.clusters]:
        fits["jackknife"] = fits["expected"].resample(design.replicates("jackknife"))
        fits["bootstrap"] = fits["expected"].resample(
            design.replicates("bootstrap", n=BOOTSTRAP_REPLICATES, seed=number)
        )
    estimate, truth = fits["expected"].varcomp()["estimate"], [sd[0] ** 2, 0, sd[1] ** 2, sd[2] ** 2]
    return pd.DataFrame(
        {"errors": name, "component": component, "truth": true, "estimate": value, "se": se, "df": fit.df}
        | {"failed": (not fit.converged) + fit.n_failed_replicates}
        for name, fit in fits.items()
        for component, true, value, se in zip(
            ["intercept", "covariance", "slope", "residual"],
            truth,
            estimate,
            np.sqrt(np.diag(fit.vcov("all")))[3:],
            strict=True,
        )
    )


def with_coverage(rows: pd.DataFrame) -> pd.DataFrame:
    """For each construction, whether the interval covers. A covariance's is always symmetric."""
    estimate, half = (
        rows["estimate"].to_numpy(),
        _intervals.half_width(rows["se"].to_numpy(), rows["df"].to_numpy(), 0.95),
    )
    for method in _intervals.VARIANCE_INTERVALS:
        symmetric, bounded = (_intervals.symmetric(estimate, half), _intervals.for_variance(estimate, half, method))
        low, high = np.where(rows["component"] == "covariance", symmetric, bounded)
        rows[method] = 100.0 * ((low <= rows["truth"]) & (rows["truth"] <= high))
    return rows


def summarise(rows: pd.DataFrame) -> pd.DataFrame:
    keys = [*Setting._fields, "component"]
    rows["se_ratio"] = rows["se"] / rows["estimate"].where(rows["errors"] == "expected").groupby(
        [rows[key] for key in keys]
    ).transform("std")
    groups = rows.groupby([*keys, "errors"], sort=False)
    means = groups[["se_ratio", *_intervals.VARIANCE_INTERVALS]].mean()
    return means.assign(samples=groups.size(), failed=groups["failed"].sum()).reset_index()


def figure(cells: pd.DataFrame):
    drawing, panels = pyplot.subplots(1, 3, figsize=(10, 3.6), sharey=True, layout="constrained")
    shown = cells[(cells["errors"] == "expected") & cells["component"].isin(["intercept", "slope"])]
    for axes, (clusters, part) in zip(panels, shown.groupby("clusters"), strict=False):
        means = part.groupby("variances", sort=False)[list(_intervals.VARIANCE_INTERVALS)].mean()
        axes.plot(means.index, means, "o-", label=means.columns, markersize=4)
        axes.axhline(95, color="0.7", linewidth=0.8)
        axes.set(title=f"{clusters:,} clusters", xlabel="true variances")
    panels[0].set_ylabel("coverage of 95% intervals, %")
    panels[0].legend(frameon=False)
    return drawing


def main() -> None:
    study, parts = Study("variance_errors", __doc__, replicates=200), []
    for setting in SETTINGS[4:5] if study.quick else SETTINGS:

        def block(numbers: range, setting: Setting = setting) -> pd.DataFrame:
            return pd.concat(one_sample(setting, number) for number in numbers)

        parts.append(study.in_blocks("-".join(map(str, setting)), block).assign(**setting._asdict()))
    cells = summarise(with_coverage(pd.concat(parts, ignore_index=True)))
    study.save(cells, show=False)
    study.save_figure(figure(cells))
    columns = ["se_ratio", *_intervals.VARIANCE_INTERVALS]
    interior = cells[cells["variances"] != "zero"].groupby(["clusters", "component", "errors"], sort=False)
    study.save(interior[columns].mean().reset_index(), "_means")


if __name__ == "__main__":
    main()
