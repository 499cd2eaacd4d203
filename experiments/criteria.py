"""Does the pairwise AIC track the deviance of a new sample, and how often does it pick the true model?

The truth is 0.5 x + 0.25 z with a random intercept of variance 0.49. Of 450 clusters about 150 are drawn, with twice
the chance if the effect is positive; then about 12 of their 40 rows, with twice the chance for a high outcome.
Samples come in twos, and each is the other's new sample, so that what a whole sample adds to every deviance cancels.
"""

import numpy as np
import pandas as pd

import jaxpl
from experiments.harness import Study
from jaxpl import core
from jaxpl.runtime._steps import stepping

TRUE = "y ~ x + z + (1 | cluster)"
MODELS = {
    "z left out": "y ~ x + (1 | cluster)",
    "true": TRUE,
    "one idle covariate": TRUE.replace("z +", "z + u0 +"),
    "four idle covariates": TRUE.replace("z +", "z + u0 + u1 + u2 + u3 +"),
}
FAMILIES = ["gaussian", "binomial"]
OBJECTIVE = {"efficient": False, "cluster_weighting": "rows"}  # On which the criteria of any pairwise fit rest.


def draw(family: str, generator: np.random.Generator) -> jaxpl.SurveyDesign:
    effects = generator.normal(0, 0.7, 450)
    first = np.where(effects > 0, 4, 2) / 9
    cluster = np.repeat(np.flatnonzero(generator.random(450) < first), 40)
    people = pd.DataFrame(generator.normal(size=(len(cluster), 6)), columns=["x", "z", "u0", "u1", "u2", "u3"])
    eta = 0.5 * people["x"] + 0.25 * people["z"] + effects[cluster]
    y = generator.normal(eta) if family == "gaussian" else 1 * (generator.logistic(eta) > 0)
    people = people.assign(y=y, cluster=cluster, unit=people.index, first=first[cluster], second=0.2 * (1 + (y > 0)))
    data = people[generator.random(len(people)) < people["second"]]
    return jaxpl.SurveyDesign(data, ["cluster", "unit"], probs=["first", "second"], conditional=True)


def of_two_samples(family: str, number: int) -> list[dict]:
    generator = np.random.default_rng([38, FAMILIES.index(family), number])
    designs = [draw(family, generator) for _ in range(2)]
    found = []
    for model, formula in MODELS.items():
        fits = [jaxpl.glmm(formula, design, family=family, **OBJECTIVE) for design in designs]
        for place, (fit, other, design) in enumerate(zip(fits, fits[::-1], designs[::-1], strict=True)):
            with stepping():  # A pure function would be compiled for each sample's size.
                loglik = core.loglik(other.pair_arrays()[0], np.r_[fit.coef(), fit.varcomp()["estimate"]])
            new = -2 * float(loglik) / design.weights.mean()
            found.append({"number": number, "place": place, "model": model, **fit.criteria(), "new_deviance": new})
    return found


def measures(family: str, found: pd.DataFrame) -> pd.DataFrame:
    found["picked"] = 100 * (found["aic"] == found.groupby(["number", "place"])["aic"].transform("min"))
    found["penalty"] = found["aic"] - found["deviance"]
    found["optimism"] = found["new_deviance"] - found["deviance"]
    of_twos = found.groupby(["model", "number"], sort=False).mean().groupby("model", sort=False)
    table = of_twos.mean()[["aic", "new_deviance", "penalty", "optimism", "picked"]]
    table.insert(4, "optimism_mcse", of_twos["optimism"].sem())
    return table.assign(family=family, samples=2 * of_twos.size()).reset_index()


def main() -> None:
    study = Study("criteria", __doc__, replicates=100, quick_replicates=2)

    def simulated(family: str) -> pd.DataFrame:
        return study.in_blocks(
            family, lambda numbers: pd.DataFrame([row for n in numbers for row in of_two_samples(family, n)]), 25
        )

    study.save(pd.concat(measures(family, simulated(family)) for family in FAMILIES))


if __name__ == "__main__":
    main()
