"""Coverage of 95% intervals when interviewers are crossed with the sampled clusters.

Each of the 6 rows of 80 clusters has a random interviewer. `x` varies by row, `g` by cluster and `trained` by
interviewer. Every sample has new interviewers, and every fit is by the default estimator.
"""

import numpy as np
import pandas as pd

import jaxpl
from experiments.harness import Study, bias_and_coverage
from jaxpl import simulate

FORMULA = "y ~ x + g + trained + (1 | cluster) + (1 | interviewer)"
TRUTH = [0, 1, 0.5, 0.5, 0.49, 0.25, 1]
ERRORS = {"one-way": {"cluster": "cluster"}, "two-way": {}}


def draw(interviewers: int, number: int) -> jaxpl.SurveyDesign:
    generator = np.random.default_rng([23, interviewers, number])
    cluster = np.repeat(np.arange(80), 6)
    interviewer = generator.integers(interviewers, size=len(cluster))
    g, of_cluster = generator.normal(size=(2, 80))[:, cluster]
    trained, of_interviewer = generator.normal(size=(2, interviewers))[:, interviewer]
    x, error = generator.normal(size=(2, len(cluster)))
    y = x + 0.5 * g + 0.5 * trained + 0.7 * of_cluster + 0.5 * of_interviewer + error
    columns = {"cluster": cluster, "interviewer": interviewer, "x": x, "g": g, "trained": trained, "y": y}
    data = pd.DataFrame(columns).assign(w=generator.uniform(2, 10, 80)[cluster])
    return jaxpl.SurveyDesign(data, "cluster", weights="w")


def measures(interviewers: int, numbers: range) -> pd.DataFrame:
    found = simulate.study(FORMULA, (draw(interviewers, n) for n in numbers), ERRORS, truth=TRUTH, efficient=True)
    return bias_and_coverage(found, "errors", interviewers=interviewers)


def main() -> None:
    study = Study("two_way", __doc__, replicates=400, quick_replicates=2)
    study.save(study.each([24] if study.quick else [12, 24, 100], measures))


if __name__ == "__main__":
    main()
