"""Coverage and width of 95% intervals with few PSUs, with and without `small_sample`.

Thirty schools of 15 to 25 pupils have log-normal weights (a coefficient of variation of 0.65), in one stratum or 15.
`g` is a property of schools. In the last setting a domain holds 8 of 100 schools.
The variance interval's cap and degrees of freedom were chosen on the "choice" seeds, and are reported on others.
"""

import itertools

import numpy as np
import pandas as pd

import jaxpl
from experiments.harness import Study
from jaxpl import simulate
from jaxpl.core._small_sample import SHARE_OF_DF
from jaxpl.inference import _uncertainty

FORMULA, TRUTH = "y ~ x + g + (1 | cluster)", [0, 1, 0.5, 0.25, 1]
CAPS, SHARES = (1 / 3, 1, 2), (1, 1 / 2, 1 / 3)
# The number of schools, the number of strata, the effects' distribution, and the schools in the domain.
SETTINGS = {
    "1 stratum": (30, 1, "normal", 30),
    "15 strata": (30, 15, "normal", 30),
    "1 stratum, skewed": (30, 1, "skewed", 30),
    "15 strata, skewed": (30, 15, "skewed", 30),
    "domain of 8": (100, 1, "normal", 8),
}


def draw(setting: str, seeds: str, number: int) -> jaxpl.SurveyDesign:
    count, strata, effects, inside = SETTINGS[setting]
    generator = np.random.default_rng([9, 2 * (seeds == "report") + 1, list(SETTINGS).index(setting), number])
    model = {"beta": (0, 1, 0), "sd": (0.5, 0, 1), "effects": effects}
    people = simulate.population(count, generator.integers(15, 26, count), n_strata=strata, seed=generator, **model)
    g, weight = generator.normal(size=count)[people["cluster"]], generator.lognormal(3, 0.6, count)[people["cluster"]]
    people = people.assign(g=g, y=people["y"] + 0.5 * g, w=np.maximum(weight, 1))
    return jaxpl.SurveyDesign(people, "cluster", strata="stratum", weights="w").subset(people["cluster"] < inside)


def estimates(setting: str, seeds: str, numbers: range, estimators) -> pd.DataFrame:
    designs = (draw(setting, seeds, number) for number in numbers)
    return simulate.study(FORMULA, designs, estimators, truth=TRUTH, efficient=True).estimates.assign(setting=setting)


def intervals(setting: str, numbers: range) -> pd.DataFrame:
    estimators = {corrected: {"small_sample": corrected} for corrected in (False, True)}
    return estimates(setting, "report", numbers, estimators).rename(columns={"estimator": "small_sample"})


def by_construction(setting: str, numbers: range) -> pd.DataFrame:
    """The school variance's interval under each cap and share of the degrees of freedom."""
    rows = estimates(setting, "choice", numbers, "pairwise")
    rows = rows[rows["parameter"] == "var(Intercept | cluster)"].assign(parameter="school")
    tables = []
    for cap, share in itertools.product(CAPS, SHARES):
        half = _uncertainty.half_width(rows["se"].to_numpy(), rows["df"].to_numpy() / SHARE_OF_DF * share, 0.95)
        low, high = _uncertainty.for_variance(rows["estimate"].to_numpy(), half, cap=cap)
        tables.append(rows.assign(construction=f"cap {cap:.2f}, share {share:.2f}", ci_low=low, ci_high=high))
    return pd.concat(tables)


def coverage(rows: pd.DataFrame, by: str) -> pd.DataFrame:
    covered = 100 * ((rows["ci_low"] <= rows["truth"]) & (rows["truth"] <= rows["ci_high"]))
    rows = rows.assign(covered=covered, width=rows["ci_high"] - rows["ci_low"])
    figures = {"mean": ("estimate", "mean"), "coverage": ("covered", "mean"), "median_width": ("width", "median")}
    return rows.groupby(["setting", "parameter", by], sort=False).agg(**figures, runs=("width", "size")).reset_index()


def main() -> None:
    study = Study("few_psus", __doc__, replicates=600)
    study.save(coverage(study.each(list(SETTINGS)[:2], by_construction), "construction"), "_choice")
    study.save(coverage(study.each(SETTINGS, intervals), "small_sample"))


if __name__ == "__main__":
    main()
