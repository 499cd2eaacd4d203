"""Bias and coverage of `lmm` and `glmm` with no option, in 150 informatively sampled clusters.

The linear predictor is -0.5 + 0.5 x + 0.3 g + b, where g is a property of clusters and var(b) = 0.64. With three levels
each cluster has five subgroups, whose effects have a variance of 0.36. Of 450 clusters about 150 are drawn, with
twice the chance if b > 0; then three subgroups, or two if b < 0; and then about 14 rows a cluster, with twice the
chance for a high outcome.
"""

import functools
import itertools

import numpy as np
import pandas as pd

import jaxpl
from experiments.harness import Study, bias_and_coverage
from jaxpl import simulate

BETA = (-0.5, 0.5, 0.3)
VARIANCES = (0.64, 0.36)
THRESHOLDS = (-0.5, 0.5, 1.5)
ESTIMATORS = {
    "linear": jaxpl.lmm,
    "logistic": functools.partial(jaxpl.glmm, family="binomial"),
    "ordinal": functools.partial(jaxpl.glmm, family="ordinal"),
}
SETTINGS = list(itertools.product(ESTIMATORS, (2, 3)))


def with_outcome(people: pd.DataFrame, model: str, eta: np.ndarray, generator: np.random.Generator) -> pd.DataFrame:
    if model == "linear":
        y = eta + generator.normal(size=len(eta))
        return people.assign(y=y, high=y > BETA[0])
    latent = eta + generator.logistic(size=len(eta))
    y = 1 * (latent > 0) if model == "logistic" else np.searchsorted(THRESHOLDS, latent - BETA[0])
    return people.assign(y=y, high=latent > 0)


def draw(model: str, levels: int, number: int) -> jaxpl.SurveyDesign:
    generator = np.random.default_rng([33, SETTINGS.index((model, levels)), number])
    row = np.arange(450 * 100)
    people = pd.DataFrame(
        {"cluster": row // 100, "group": row // 20, "unit": row, "x": generator.normal(size=len(row))}
    )
    g, b = generator.normal(size=(2, 450))[:, people["cluster"]]
    eta = BETA[0] + BETA[1] * people["x"].to_numpy() + BETA[2] * g + np.sqrt(VARIANCES[0]) * b
    if levels == 3:
        eta += np.sqrt(VARIANCES[1]) * generator.normal(size=450 * 5)[people["group"]]
    people = with_outcome(people.assign(g=g), model, eta, generator)
    people["first"] = np.where(b > 0, 4, 2) / 9
    people["second"] = np.where(b > 0, 3, 2) / 5 if levels == 3 else 1.0
    people["chance"] = (1 + people["high"]) * (0.1 if levels == 2 else 0.2)
    # Subgroups have no order, so the first of each cluster are a random sample of them.
    data = people[
        (generator.random(450)[people["cluster"]] < people["first"])
        & (people["group"] % 5 < np.round(5 * people["second"]))
        & (generator.random(len(people)) < people["chance"])
    ]
    ids = ["cluster", "group"][: levels - 1]
    probs = [*["first", "second"][: levels - 1], "chance"]
    return jaxpl.SurveyDesign(data, [*ids, "unit"], probs=probs, conditional=True)


def measures(setting: tuple[str, int], numbers: range) -> pd.DataFrame:
    model, levels = setting
    own = {"linear": [1], "logistic": [], "ordinal": THRESHOLDS}[model]
    truth = [*BETA[model == "ordinal" :], *VARIANCES[: levels - 1], *own]
    formula = f"y ~ x + g + (1 | {'cluster' if levels == 2 else 'cluster/group'})"
    designs = (draw(model, levels, number) for number in numbers)
    found = simulate.study(formula, designs, {"default": ESTIMATORS[model]}, truth=truth)
    return bias_and_coverage(found, model=model, levels=levels)


def main() -> None:
    study = Study("defaults", __doc__, replicates=400, quick_replicates=2)
    study.save(study.each(SETTINGS[3:4] if study.quick else SETTINGS, measures))


if __name__ == "__main__":
    main()
