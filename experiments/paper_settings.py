"""The simulation settings behind Tables 1-9 of Lumley and Huang.

They are those of the authors' published scripts, which differ from the tables' captions: every cluster is
taken except in Table 6, and there are 1,000 replicates.
"""

import numpy as np
import pandas as pd

from jaxpl import SurveyDesign, simulate

ROWS = 10_000
SD = {1: (0.7, 1, 1.5), 3: (0.4, 0.2, 1.5), 4: (0.4, 0.2, 1.5), 5: (1, 1, 1.5), 6: (1, 0.1, 0.2)}


def formula(table: int) -> str:
    return "y ~ z + x + " + ("(1 | cluster) + (0 + z | cluster)" if table == 6 else "(1 + z | cluster)")


def _population(table: int, generator: np.random.Generator) -> pd.DataFrame:
    size, x, z, row = 5 if table == 6 else 10, None, None, np.arange(ROWS)
    if table == 1:
        x, z = generator.normal(row % 2, 1 + row % 3), np.tile(generator.gamma(2, size=1000), 10)
    elif table in (4, 5):
        x = generator.normal(size=ROWS) + np.repeat(generator.normal(size=ROWS // size), size)
    return simulate.population(ROWS // size, size, n_strata=10, sd=SD.get(table, SD[1]), x=x, z=z, seed=generator)


def _takes_two(table: int, people: pd.DataFrame) -> pd.Series:
    if table == 7:
        spread = people.groupby("cluster")["error"].transform("var")
        return spread < spread.median()
    if table == 8:
        return people["b1"].abs() < people["b1"].abs().median()
    return people["b1"] < 0 if table == 9 else people["cluster"] < 499


def draw(table: int, replicate: int) -> tuple[pd.DataFrame, SurveyDesign]:
    """A fresh population and its sample."""
    generator = np.random.default_rng([table, replicate])
    people = _population(table, generator)
    people["drawn"] = 3 if table == 6 else np.where(_takes_two(table, people), 2, 6)
    sizes = [100 if table == 6 else None, "drawn"]
    return people, simulate.sample(people, ["cluster", "unit"], sizes, strata="stratum", seed=generator)


def with_doubled_weights(design: SurveyDesign) -> SurveyDesign:
    """The paper's "unscaled" rows were made with twice the rows' true conditional weights."""
    data = design.data
    data["w2"] = 2 * data["N2"] / data["drawn"]
    return SurveyDesign(data, ["cluster", "unit"], strata="stratum", fpc="N1", weights=[None, "w2"])
