"""Coverage of the default 95% intervals in the settings of Lumley and Huang's Tables 2 and 9."""

import pandas as pd

import jaxpl
from experiments import paper_settings
from experiments.harness import Study, all_estimates, bias_and_coverage

# β for the intercept, z and x; the components of (1 + z | cluster); σ².
TRUTH = [0, 1, 5, 0.49, 0, 1, 2.25]


def estimates(table: int, replicates: range) -> pd.DataFrame:
    fits = (jaxpl.lmm(paper_settings.formula(table), paper_settings.draw(table, n)[1]) for n in replicates)
    return pd.concat(all_estimates(fit).assign(table=table, truth=TRUTH) for fit in fits)


def main() -> None:
    study = Study("paper_coverage", __doc__, replicates=1000)
    rows = pd.concat(study.in_blocks(f"table{t}", lambda block, t=t: estimates(t, block)) for t in (2, 9))
    study.save(bias_and_coverage(rows, ["table"]))


if __name__ == "__main__":
    main()
