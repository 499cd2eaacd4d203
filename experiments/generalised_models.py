"""Bias and coverage for binary and count outcomes, with and without the weights.

The linear predictor is -0.5 + 0.5 x + b, with var(b) = 0.64. From each of 500 clusters of ten, two rows are drawn
if b is negative and four if not.
"""

import numpy as np
import pandas as pd
from scipy import special

import jaxpl
from experiments.harness import Study, bias_and_coverage
from jaxpl import simulate

FAMILIES = {"logit": "binomial", "probit": "binomial", "log": "poisson"}
TRUTH = [-0.5, 0.5, 0.64]
UNWEIGHTED_REPLICATES = 100  # Enough to show a bias of many standard errors.


def draw(link: str, number: int) -> jaxpl.SurveyDesign:
    generator = np.random.default_rng([7, list(FAMILIES).index(link), number])
    people = simulate.population(500, 10, beta=(*TRUTH[:2], 0), sd=(np.sqrt(TRUTH[2]), 0, 0), seed=generator)
    if link == "log":
        people["y"] = generator.poisson(np.exp(people["y"]))
    else:
        people["y"] = generator.random(len(people)) < (special.expit if link == "logit" else special.ndtr)(people["y"])
    people["drawn"] = np.where(people["b0"] < 0, 2, 4)
    return simulate.sample(people, ["cluster", "unit"], [None, "drawn"], seed=generator)


def measures(link: str, numbers: range) -> pd.DataFrame:
    samples = {
        "weighted": (draw(link, number) for number in numbers),
        "unweighted": (draw(link, number).data for number in numbers[:UNWEIGHTED_REPLICATES]),
    }
    options = {"truth": TRUTH, "family": FAMILIES[link], "link": link}
    return pd.concat(
        bias_and_coverage(simulate.study("y ~ x + (1 | cluster)", designs, **options), link=link, fit=name)
        for name, designs in samples.items()
    )


def main() -> None:
    study = Study("generalised_models", __doc__, replicates=1000, quick_replicates=2)
    study.save(study.each(["log"] if study.quick else FAMILIES, measures))


if __name__ == "__main__":
    main()
