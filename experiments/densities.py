"""Gamma, Weibull and complementary log-log models, and the difference weight for binary outcomes, at 150 clusters.

The linear predictor is -0.5 + 0.5 x + b, with var(b) = 0.64, and for the logistic model 1. Informative samples have
6 or 12 of a cluster's 20 rows, by the sign of b; for the logistic model, 25 rows on average of 100, with twice the
chance for an event. x varies within and between clusters. A third of the Weibull times are censored.
Every pairwise fit is by the default estimator.
"""

import numpy as np
import pandas as pd
from scipy import special

import jaxpl
from experiments.harness import Study, bias_and_coverage
from jaxpl import simulate

CLUSTERS = 150
BETA = (-0.5, 0.5)
SHAPE = 1.5
MODEL = "~ x + (1 | cluster)"
FAMILIES = {
    "gamma": ("y", {"family": "gamma"}, [SHAPE]),
    "weibull": ("Surv(y, event)", {"family": "weibull"}, [SHAPE]),
    "cloglog": ("y", {"family": "binomial", "link": "cloglog"}, []),
}
LOGISTIC = {"naive": "naive", "without differences": {"difference_weight": 0}, "default": {}}


def predictors(size: int, deviation: float, generator: np.random.Generator) -> pd.DataFrame:
    x = np.repeat(generator.normal(0, 0.6, CLUSTERS), size) + generator.normal(0, 0.8, CLUSTERS * size)
    people = simulate.population(CLUSTERS, size, beta=(*BETA, 0), sd=(deviation, 0, 0), x=x, seed=generator)
    return people.rename(columns={"y": "eta"})


def draw(family: str, number: int) -> jaxpl.SurveyDesign:
    generator = np.random.default_rng([24, list(FAMILIES).index(family), number])
    people = predictors(20, 0.8, generator)
    rate = np.exp(people["eta"])
    waits = generator.exponential(1 / rate)
    if family == "gamma":
        people["y"] = generator.gamma(SHAPE, rate / SHAPE)
    elif family == "cloglog":
        people["y"] = waits < 1
    else:
        times = waits ** (1 / SHAPE)
        censored_at = generator.uniform(0, 4, len(people))
        people = people.assign(y=np.minimum(times, censored_at), event=times <= censored_at)
    people["drawn"] = np.where(people["b0"] < 0, 6, 12)
    return simulate.sample(people, ["cluster", "unit"], [None, "drawn"], seed=generator)


def draw_logistic(sampling: str, number: int) -> jaxpl.SurveyDesign:
    generator = np.random.default_rng([25, sampling == "informative", number])
    people = predictors(100, 1, generator)
    people["y"] = generator.random(len(people)) < special.expit(people["eta"])
    if sampling == "ignorable":
        return simulate.sample(people, ["cluster", "unit"], [None, 25], seed=generator)
    people = people.assign(whole=1.0, chance=0.18 * (1 + people["y"]))
    drawn = people[generator.random(len(people)) < people["chance"]]
    return jaxpl.SurveyDesign(drawn, ["cluster", "unit"], probs=["whole", "chance"], joint="independent")


def families(family: str, numbers: range) -> pd.DataFrame:
    outcome, options, own = FAMILIES[family]
    designs = (draw(family, number) for number in numbers)
    found = simulate.study(f"{outcome} {MODEL}", designs, "efficient", truth=[*BETA, 0.64, *own], **options)
    return bias_and_coverage(found, family=family)


def logistic(sampling: str, numbers: range) -> pd.DataFrame:
    designs = (draw_logistic(sampling, number) for number in numbers)
    found = simulate.study(f"y {MODEL}", designs, LOGISTIC, truth=[*BETA, 1], family="binomial", efficient=True)
    over_ml = found["spread"].div(found.loc["naive", "spread"], level="parameter")
    return bias_and_coverage(found, "estimator", sampling=sampling).assign(spread_over_ml=over_ml.to_numpy())


def main() -> None:
    study = Study("densities", __doc__, replicates=300, quick_replicates=2)
    study.save(study.each(["informative"] if study.quick else ["ignorable", "informative"], logistic), "_logistic")
    study.save(study.each(["weibull"] if study.quick else FAMILIES, families))


if __name__ == "__main__":
    main()
