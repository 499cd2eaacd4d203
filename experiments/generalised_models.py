"""Bias and coverage for binary and count outcomes, with and without the weights.

The linear predictor is -0.5 + 0.5 x + b, with var(b) = 0.64. From each of 500 clusters of ten, two rows are drawn
if b is negative and four if not.
"""

import numpy as np
import pandas as pd
from scipy import special

import jaxpl
from experiments.harness import Study, all_estimates, bias_and_coverage
from jaxpl import simulate

FAMILIES = {"logit": "binomial", "probit": "binomial", "log": "poisson"}
TRUTH = [-0.5, 0.5, 0.64]
UNWEIGHTED_REPLICATES = 100  # Enough to show a bias of many standard errors.


def one_sample(link: str, number: int) -> pd.DataFrame:
    generator = np.random.default_rng([7, list(FAMILIES).index(link), number])
    people = simulate.population(500, 10, beta=(*TRUTH[:2], 0), sd=(np.sqrt(TRUTH[2]), 0, 0), seed=generator)
    if link == "log":
        people["y"] = generator.poisson(np.exp(people["y"]))
    else:
        people["y"] = generator.random(len(people)) < (special.expit if link == "logit" else special.ndtr)(people["y"])
    people["drawn"] = np.where(people["b0"] < 0, 2, 4)
    weighted = simulate.sample(people, ["cluster", "unit"], [None, "drawn"], seed=generator)
    designs = {"weighted": weighted}
    if number < UNWEIGHTED_REPLICATES:
        designs["unweighted"] = jaxpl.SurveyDesign(weighted.data, "cluster")
    return pd.concat(
        all_estimates(jaxpl.glmm("y ~ x + (1 | cluster)", design, family=FAMILIES[link], link=link)).assign(
            link=link, fit=name, truth=TRUTH
        )
        for name, design in designs.items()
    )


def main() -> None:
    study = Study("generalised_models", __doc__, replicates=1000, quick_replicates=2)
    parts = [
        study.in_blocks(link, lambda block, link=link: pd.concat(one_sample(link, number) for number in block))
        for link in (["log"] if study.quick else FAMILIES)
    ]
    study.save(bias_and_coverage(pd.concat(parts), ["link", "fit"]))


if __name__ == "__main__":
    main()
