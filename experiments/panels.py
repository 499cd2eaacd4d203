"""Growth curves when dropout predicts the outcome.

1,500 persons of unequal weight have up to five waves. The chance of staying for another wave falls with the person's
slope and with that wave's own residual, and about 30% of the rows are lost. A wave's weight is the baseline weight
over the chance of having stayed so far.
"""

import numpy as np
import pandas as pd
from scipy import special

import jaxpl
from experiments.harness import Study, bias_and_coverage
from jaxpl import simulate

PERSONS = 1500
WAVES = 5
FORMULA = "y ~ wave + (1 + wave | person)"
TRUTH = [1, 0.5, 1, 0, 0.09, 0.64]
ESTIMATORS = {"wave weights, efficient": "efficient", "wave weights": "pairwise", "unweighted ML": "naive"}


def draw(number: int) -> jaxpl.SurveyDesign:
    generator = np.random.default_rng([26, number])
    wave = np.arange(WAVES)
    intercepts, slopes = generator.normal(size=(2, PERSONS, 1))
    errors = generator.normal(size=(PERSONS, WAVES))
    y = 1 + intercepts + (0.5 + 0.3 * slopes) * wave + 0.8 * errors
    staying = np.where(wave > 0, 0.5 + 0.5 * special.expit(0.8 + slopes + errors), 1)
    is_seen = (generator.random(y.shape) < staying).cumprod(1)
    weight = is_seen * generator.uniform(50, 150, (PERSONS, 1)) / staying.cumprod(1)
    columns = {"person": np.repeat(np.arange(PERSONS), WAVES), "wave": np.tile(wave, PERSONS)}
    data = pd.DataFrame(columns | {"y": y.ravel(), "weight": weight.ravel()})
    return jaxpl.SurveyDesign(data, "person", waves="wave", wave_weights="weight")


def measures(_: str, numbers: range) -> pd.DataFrame:
    found = simulate.study(FORMULA, map(draw, numbers), ESTIMATORS, truth=TRUTH)
    return bias_and_coverage(found, "estimator").assign(share_lost=(draw(0).weights == 0).mean())


def main() -> None:
    study = Study("panels", __doc__, replicates=400, quick_replicates=2)
    study.save(study.each(["dropout"], measures))


if __name__ == "__main__":
    main()
