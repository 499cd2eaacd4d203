"""Coverage and width of 95% intervals with few PSUs, with and without `small_sample`.

Thirty schools of 15 to 25 pupils have log-normal weights (a coefficient of variation of 0.65), in one stratum or 15.
`g` is a property of schools. In the last setting a domain holds 8 of 100 schools.
The cap of the variance interval was chosen on the "choice" seeds, and is reported on the others.
"""

import functools

import numpy as np
import pandas as pd

import jaxpl
from experiments.harness import Study, all_estimates
from jaxpl import simulate
from jaxpl.results import _intervals

FORMULA, TRUTH = "y ~ x + g + (1 | cluster)", [0, 1, 0.5, 0.25, 1]
CAPS = (1 / 3, 1 / 2, 1, 2)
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
    generator = np.random.default_rng([9, seeds == "choice", list(SETTINGS).index(setting), number])
    model = {"beta": (0, 1, 0), "sd": (0.5, 0, 1), "effects": effects}
    people = simulate.population(count, generator.integers(15, 26, count), n_strata=strata, seed=generator, **model)
    g, weight = generator.normal(size=count)[people["cluster"]], generator.lognormal(3, 0.6, count)[people["cluster"]]
    people = people.assign(g=g, y=people["y"] + 0.5 * g, w=np.maximum(weight, 1))
    return jaxpl.SurveyDesign(people, "cluster", strata="stratum", weights="w").subset(people["cluster"] < inside)


def intervals(setting: str, replicates: range) -> pd.DataFrame:
    return pd.concat(
        all_estimates(
            jaxpl.lmm(FORMULA, draw(setting, "report", number), efficient=True, small_sample=corrected)
        ).assign(setting=setting, small_sample=corrected, truth=TRUTH)
        for number in replicates
        for corrected in (False, True)
    )


def by_cap(setting: str, replicates: range) -> pd.DataFrame:
    fits = (jaxpl.lmm(FORMULA, draw(setting, "choice", number), efficient=True) for number in replicates)
    rows = pd.concat(
        fit.varcomp(interval="wald").assign(truth=TRUTH[3:], parameter=["school", "pupil"]) for fit in fits
    )
    estimate, half = rows["estimate"].to_numpy(), (rows["ci_high"] - rows["estimate"]).to_numpy()
    ends = {cap: _intervals.for_variance(estimate, half, cap=cap) for cap in CAPS}
    return pd.concat(
        rows.assign(setting=setting, cap=cap, ci_low=low, ci_high=high) for cap, (low, high) in ends.items()
    )


def coverage(rows: pd.DataFrame, by: str) -> pd.DataFrame:
    covered = 100 * ((rows["ci_low"] <= rows["truth"]) & (rows["truth"] <= rows["ci_high"]))
    rows = rows.assign(covered=covered, width=rows["ci_high"] - rows["ci_low"])
    figures = {"mean": ("estimate", "mean"), "coverage": ("covered", "mean"), "median_width": ("width", "median")}
    return rows.groupby(["setting", "parameter", by], sort=False).agg(**figures, runs=("width", "size")).reset_index()


def main() -> None:
    study = Study("few_psus", __doc__, replicates=600)
    choice = [study.in_blocks(f"choice {name}", functools.partial(by_cap, name)) for name in list(SETTINGS)[:2]]
    study.save(coverage(pd.concat(choice), "cap"), "_choice")
    report = [study.in_blocks(name, functools.partial(intervals, name)) for name in SETTINGS]
    study.save(coverage(pd.concat(report), "small_sample"))


if __name__ == "__main__":
    main()
