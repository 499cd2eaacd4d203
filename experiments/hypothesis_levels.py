"""How often the Wald and Rao-Scott tests reject a true hypothesis at the 5% level.

Clusters of ten lie in five strata, and two rows are drawn where the cluster's effect is negative, else six.
Neither `kind`, a three-level property of clusters, nor the row-level `z` affects the outcome.
"""

import numpy as np
import pandas as pd

import jaxpl
from experiments.harness import Study
from jaxpl import simulate

FORMULA = "y ~ x + z + kind + (1 | cluster)"
HYPOTHESES = {"z (1 df)": ["z"], "kind (2 df)": ["kind"], "both (3 df)": ["kind", "z"]}


def draw(clusters: int, number: int) -> jaxpl.SurveyDesign:
    generator = np.random.default_rng([4, number])
    people = simulate.population(clusters, 10, n_strata=5, beta=(0, 1, 0), sd=(1, 0, 1.5), seed=generator)
    people["kind"] = np.array(list("abc"))[people["cluster"] % 3]
    people["drawn"] = np.where(people["b0"] < 0, 2, 6)
    return simulate.sample(people, ["cluster", "unit"], [None, "drawn"], strata="stratum", seed=generator)


def p_values(clusters: int, number: int) -> pd.DataFrame:
    fit = jaxpl.lmm(FORMULA, draw(clusters, number), efficient=False)
    return pd.DataFrame(
        {"hypothesis": name, "test": test.__name__, "p": test(terms).p_value}
        for name, terms in HYPOTHESES.items()
        for test in (fit.wald_test, fit.ratio_test)
    )


def main() -> None:
    study = Study("hypothesis_levels", __doc__, replicates=2000)
    rows = pd.concat(
        study.in_blocks(f"{n}-clusters", lambda block, n=n: pd.concat(p_values(n, i) for i in block)).assign(clusters=n)
        for n in (150, 1000)
    )
    rejected = rows.groupby(["clusters", "hypothesis", "test"], sort=False)["p"].agg(lambda p: 100 * np.mean(p < 0.05))
    error = 100 * np.sqrt(0.05 * 0.95 / study.replicates)
    study.save(rejected.rename("rejected_percent").reset_index().assign(monte_carlo_se=error))


if __name__ == "__main__":
    main()
