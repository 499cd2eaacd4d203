"""How often the Wald and Rao-Scott tests reject a true hypothesis at the 5% level.

There are 150 clusters of ten in five strata, and two rows are drawn where the cluster's effect is negative, else six.
Neither `kind`, a three-level property of clusters, nor the row-level `z` affects the outcome.
"""

import numpy as np
import pandas as pd

import jaxpl
from experiments.harness import Study
from jaxpl import simulate

HYPOTHESES = {"z (1 df)": ["z"], "kind (2 df)": ["kind"], "both (3 df)": ["kind", "z"]}


def p_values(number: int) -> pd.DataFrame:
    generator = np.random.default_rng([4, number])
    people = simulate.population(150, 10, n_strata=5, beta=(0, 1, 0), sd=(1, 0, 1.5), seed=generator)
    people["kind"] = np.array(list("abc"))[people["cluster"] % 3]
    people["drawn"] = np.where(people["b0"] < 0, 2, 6)
    design = simulate.sample(people, ["cluster", "unit"], [None, "drawn"], strata="stratum", seed=generator)
    fit = jaxpl.lmm("y ~ x + z + kind + (1 | cluster)", design)
    return pd.DataFrame(
        {"hypothesis": name, "test": test.__name__, "p": test(terms).p_value}
        for name, terms in HYPOTHESES.items()
        for test in (fit.wald_test, fit.ratio_test)
    )


def main() -> None:
    study = Study("hypothesis_levels", __doc__, replicates=2000)
    rows = study.in_blocks("samples", lambda block: pd.concat(map(p_values, block)))
    rejected = (100.0 * (rows["p"] < 0.05)).groupby([rows["hypothesis"], rows["test"]], sort=False).mean()
    error = 100 * np.sqrt(0.05 * 0.95 / study.replicates)
    study.save(rejected.rename("rejected_percent").reset_index().assign(monte_carlo_se=error))


if __name__ == "__main__":
    main()
