"""How often `design_test`, `variance_test` and the corrected `wald_test` reject at the 5% level, with 150 clusters.

Clusters of 20 lie in five strata. Each has two strata of rows, which give 2 and 4 rows, or 5 and 7. Under informative
sampling the larger numbers go more often to positive effects and errors. A tested variance is 0 or 0.09.
The Wald tests are on the samples of `hypothesis_levels`.
"""

import functools

import numpy as np
import pandas as pd

import jaxpl
from experiments import hypothesis_levels
from experiments.harness import Study
from jaxpl import simulate

INTERCEPT, SLOPES = "y ~ x + z + (1 | cluster)", "y ~ x + z + (1 + z | cluster)"
POWER_REPLICATES = 200
# The formula, the deviations of the intercept and the slope, and how much the outcome moves the chances.
SETTINGS = {
    ("design_test", "holds"): (INTERCEPT, 0.7, 0, 0),
    ("design_test", "fails"): (INTERCEPT, 0.7, 0, 0.3),
    ("variance_test, intercept", "holds"): (INTERCEPT, 0, 0, 0),
    ("variance_test, intercept", "fails"): (INTERCEPT, 0.3, 0, 0),
    ("variance_test, slope", "holds"): (SLOPES, 0.7, 0, 0),
    ("variance_test, slope", "fails"): (SLOPES, 0.7, 0.3, 0),
}


def p_value(setting: tuple[str, str], number: int) -> float:
    formula, intercept, slope, leaning = SETTINGS[setting]
    generator = np.random.default_rng([10, list(SETTINGS).index(setting), number])
    z = generator.normal(size=3000)
    people = simulate.population(150, 20, n_strata=5, sd=(intercept, slope, 1), z=z, seed=generator)
    many = generator.random(150)[people["cluster"]] < 0.5 + leaning * np.sign(people["b0"])
    people["half"] = np.where(generator.random(3000) < leaning, people["error"] > 0, generator.random(3000) < 0.5)
    people["drawn"] = np.where(many, 5, 2) + 2 * people["half"]
    design = simulate.sample(people, ["cluster", "unit"], [None, "drawn"], strata=["stratum", "half"], seed=generator)
    fit = jaxpl.lmm(formula, design)
    if setting[0] == "design_test":
        return fit.design_test().p_value
    return fit.variance_test("cluster", "z" if formula == SLOPES else None).p_value


def p_values(setting: tuple[str, str], replicates: range) -> pd.DataFrame:
    numbers = [number for number in replicates if setting[1] == "holds" or number < POWER_REPLICATES]
    return pd.DataFrame({"test": setting[0], "hypothesis": setting[1], "p": [p_value(setting, n) for n in numbers]})


def wald_p_values(replicates: range) -> pd.DataFrame:
    fits = (jaxpl.lmm(hypothesis_levels.FORMULA, hypothesis_levels.draw(150, n)) for n in replicates)
    return pd.DataFrame(
        {"test": f"wald_test, {name}", "hypothesis": "holds", "p": fit.wald_test(terms).p_value}
        for fit in fits
        for name, terms in hypothesis_levels.HYPOTHESES.items()
    )


def main() -> None:
    study = Study("model_tests", __doc__, replicates=800)
    rows = pd.concat(study.in_blocks(" ".join(setting), functools.partial(p_values, setting)) for setting in SETTINGS)
    rows = pd.concat([rows, study.in_blocks("wald", wald_p_values)])
    groups = rows.assign(rejected=100 * (rows["p"].astype(float) < 0.05)).groupby(["test", "hypothesis"], sort=False)
    study.save(groups.agg(rejected_percent=("rejected", "mean"), runs=("p", "size")).reset_index())


if __name__ == "__main__":
    main()
