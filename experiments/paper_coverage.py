"""Coverage of the default 95% intervals in the settings of Lumley and Huang's Tables 2 and 9."""

import pandas as pd

from experiments import paper_settings
from experiments.harness import Study, bias_and_coverage
from jaxpl import simulate

# β for the intercept, z and x; the components of (1 + z | cluster); σ².
TRUTH = [0, 1, 5, 0.49, 0, 1, 2.25]


def measures(table: int, numbers: range) -> pd.DataFrame:
    designs = (paper_settings.draw(table, number)[1] for number in numbers)
    return bias_and_coverage(simulate.study(paper_settings.formula(table), designs, truth=TRUTH), table=table)


def main() -> None:
    study = Study("paper_coverage", __doc__, replicates=1000)
    study.save(study.each((2, 9), measures))


if __name__ == "__main__":
    main()
