"""Bias and spread of the efficient estimator, beside the paper's, stagewise pseudolikelihood and unweighted ML."""

import functools

import numpy as np
import pandas as pd
from matplotlib import pyplot
from scipy import special

from experiments import paper_settings
from experiments.harness import Study
from jaxpl import SurveyDesign, simulate

SLOPES, INTERCEPT = "y ~ z + x + (1 + z | cluster)", "y ~ z + x + (1 | cluster)"
ESTIMATORS = {
    "efficient": "efficient",
    "pairwise": "the paper's",
    "units": '"units"',
    "stagewise_size": "stagewise, size",
    "naive": "unweighted ML",
}


def _truth(intercept: float, slope: float | None, residual: float) -> dict[str, float]:
    truth = {"Intercept": 0, "z": 1, "x": 5, "var(Intercept | cluster)": intercept**2, "var(Residual)": residual**2}
    slopes = {} if slope is None else {"var(z | cluster)": slope**2, "cov(Intercept, z | cluster)": 0}
    return truth | slopes


def schools(generator: np.random.Generator, slope: float = 0.3, context: float = 0, count: int = 150) -> SurveyDesign:
    """Whole schools of 20 to 30 pupils, drawn with equal probability. `context` multiplies the school's mean z."""
    sizes = generator.integers(20, 31, count)
    means = np.repeat(generator.normal(0, 0.5, count), sizes)
    z = means + generator.normal(size=len(means))
    people = simulate.population(count, sizes, sd=(0.5, slope, 1), z=z, seed=generator)
    return SurveyDesign(people.assign(y=people["y"] + context * means, w=10.0), "cluster", weights="w")


def households(
    generator: np.random.Generator, rows: float = 5, informative: bool = True, by_size: bool = False
) -> SurveyDesign:
    """About 400 of 1,000 clusters of 20, and so many rows of each.

    Informative chances rise with b and with the error, or with the error's size, which is the worst case for variances.
    """
    people = simulate.population(1000, 20, sd=(0.7, 0, 1), seed=generator)
    by_cluster = people["b0"] if informative else generator.normal(0, 0.7, 1000)[people["cluster"]]
    by_row = people["error"] if informative else generator.normal(size=len(people))
    people["p1"] = 0.2 + 0.4 * special.expit(2 * by_cluster)
    people["p2"] = rows / 20 * (0.5 + (abs(by_row) > special.ndtri(0.75) if by_size else special.expit(2 * by_row)))
    drawn = (generator.random(1000)[people["cluster"]] < people["p1"]) & (generator.random(len(people)) < people["p2"])
    return SurveyDesign(people[drawn], ["cluster", "unit"], probs=["p1", "p2"], joint="independent")


def _of_table(table: int):
    return lambda generator: paper_settings.draw(table, int(generator.integers(2**31)))[1]


# The formula, how to draw a sample, and the truth. None stands for maximum likelihood on a very large sample.
SETTINGS = {
    "schools": (SLOPES, schools, _truth(0.5, 0.3, 1)),
    "schools, small slope": (SLOPES, functools.partial(schools, slope=0.1), _truth(0.5, 0.1, 1)),
    "schools, omitted context": (INTERCEPT, functools.partial(schools, slope=0, context=1), None),
    "5 rows, ignorable": (INTERCEPT, functools.partial(households, informative=False), _truth(0.7, None, 1)),
    "5 rows, informative": (INTERCEPT, households, _truth(0.7, None, 1)),
    "2 rows, informative": (INTERCEPT, functools.partial(households, rows=2), _truth(0.7, None, 1)),
    **{f"Table {table}": (SLOPES, _of_table(table), _truth(0.7, 1, 1.5)) for table in (2, 7, 9)},
    "5 rows, by error's size": (INTERCEPT, functools.partial(households, by_size=True), _truth(0.7, None, 1)),
}


def measures(setting: str, numbers: range) -> pd.DataFrame:
    formula, draw, truth = SETTINGS[setting]
    if truth is None:
        large = draw(np.random.default_rng(8), count=20_000)
        truth = simulate.fit_many(formula, [large], "naive").drop(columns="converged").iloc[0].to_dict()
    designs = (draw(np.random.default_rng([8, list(SETTINGS).index(setting), number])) for number in numbers)
    estimators = {name: name for name in ESTIMATORS if name != "units"}
    estimators |= {"units": {"cluster_weighting": "units"}} if "rows" in setting else {}
    found = simulate.study(formula, designs, estimators, truth=truth)
    table = found[["bias", "spread"]].assign(
        failed=found["n_failed"],
        runs=len(numbers),
        bias_in_se=found["bias"] / found["spread"],
        spread_over_ml=found["spread"].div(found.loc["naive", "spread"], level="parameter"),
    )
    return pd.concat({setting: table.swaplevel()}, names=["setting"]).reset_index()


def figure(table: pd.DataFrame):
    drawing, panels = pyplot.subplots(1, 2, figsize=(9.5, 4.6), sharey=True, layout="constrained")
    worst = table.assign(bias_in_se=table["bias_in_se"].abs()).groupby(["estimator", "setting"], sort=False).max()
    for shift, (name, label) in enumerate(ESTIMATORS.items()):
        own = worst.loc[name]
        places = [list(SETTINGS).index(setting) + 0.13 * (shift - 2) for setting in own.index]
        for axes, column in zip(panels, ("bias_in_se", "spread_over_ml"), strict=True):
            axes.plot(own[column], places, "osD^x"[shift], label=label, markersize=5)
    panels[0].set(xlabel="largest bias, in standard errors", yticks=range(len(SETTINGS)), yticklabels=list(SETTINGS))
    panels[0].set_xscale("symlog", linthresh=1)
    panels[0].set_xticks([0, 0.5, 1, 2, 5, 10], ["0", "0.5", "1", "2", "5", "10"])
    panels[0].set(xlim=(0, 11), ylim=(len(SETTINGS) - 0.5, -0.5))
    panels[1].set(xlabel="largest spread, over unweighted ML's")
    for axes in panels:
        axes.hlines(np.arange(len(SETTINGS) - 1) + 0.5, *axes.get_xlim(), color="0.9", linewidth=0.8)
    drawing.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    return drawing


def main() -> None:
    study = Study("choosing", __doc__, replicates=1000)
    table = study.each(SETTINGS, measures)
    study.save(table)
    study.save_figure(figure(table))


if __name__ == "__main__":
    main()
