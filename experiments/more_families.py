"""Bias and coverage for ordinal, negative binomial and grouped binomial outcomes, and for marginal effects.

The linear predictor is -0.5 + 0.5 x + b, with var(b) = 0.64. From each of 500 clusters of ten, two rows are drawn
if b is below its median and four if not. Every fit is by the default estimator.
"""

import numpy as np
import pandas as pd
from scipy import special

import jaxpl
from experiments.harness import Study, bias_and_coverage
from jaxpl import simulate

INTERCEPT, SLOPE, VARIANCE, SIZE, THRESHOLDS, TRIALS = -0.5, 0.5, 0.64, 2, [-1, 0.5, 1.5], 5
CASES = {
    "logit": {"family": "binomial"},
    "trials": {"family": "binomial", "trials": "n"},
    "negative binomial": {"family": "negative_binomial"},
    "ordinal": {"family": "ordinal"},
}


def outcome(case: str, eta: pd.Series, generator: np.random.Generator) -> np.ndarray:
    if case == "ordinal":
        return np.searchsorted(THRESHOLDS, eta - INTERCEPT + generator.logistic(size=len(eta)))
    if case == "negative binomial":
        return generator.negative_binomial(SIZE, SIZE / (SIZE + np.exp(eta)))
    return generator.binomial(TRIALS if case == "trials" else 1, special.expit(eta))


def true_effect(case: str) -> float:
    """The average slope of the mean in x; for the ordinal outcome, of the chance of the top category."""
    nodes, masses = np.polynomial.hermite_e.hermegauss(60)
    eta = np.sqrt(SLOPE**2 + VARIANCE) * nodes + (-THRESHOLDS[-1] if case == "ordinal" else INTERCEPT)
    slopes = np.exp(eta) if case == "negative binomial" else special.expit(eta) * special.expit(-eta)
    return SLOPE * np.average(slopes, weights=masses)


def draw(case: str, number: int) -> jaxpl.SurveyDesign:
    generator = np.random.default_rng([11, list(CASES).index(case), number])
    people = simulate.population(500, 10, beta=(INTERCEPT, SLOPE, 0), sd=(np.sqrt(VARIANCE), 0, 0), seed=generator)
    people = people.assign(y=outcome(case, people["y"], generator), n=TRIALS)
    people["drawn"] = np.where(people["b0"] < people["b0"].median(), 2, 4)
    return simulate.sample(people, ["cluster", "unit"], [None, "drawn"], seed=generator)


def marginal_effect(fit: jaxpl.Fit) -> pd.DataFrame:
    return fit.marginal_effects("x").tail(1).set_axis(["marginal effect of x"])


def measures(case: str, numbers: range) -> pd.DataFrame:
    own = {"ordinal": THRESHOLDS, "negative binomial": [SIZE]}.get(case, [])
    truth = [*[INTERCEPT] * (case != "ordinal"), SLOPE, VARIANCE, *own, true_effect(case)]
    designs = (draw(case, number) for number in numbers)
    found = simulate.study(
        "y ~ x + (1 | cluster)", designs, "efficient", truth=truth, also=marginal_effect, **CASES[case]
    )
    return bias_and_coverage(found, case=case)


def main() -> None:
    study = Study("more_families", __doc__, replicates=1000, quick_replicates=2)
    study.save(study.each(["ordinal"] if study.quick else CASES, measures))


if __name__ == "__main__":
    main()
