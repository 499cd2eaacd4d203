"""Made-up pupils with PISA's names, for the benchmark. `python -m experiments.made_up_pisa ROWS PATH` writes a file."""

import sys

import numpy as np
import pandas as pd

SCHOOL_SIZE, COUNTRIES, COLUMNS = 25, 40, 1000


def pupils(rows: int, countries: int) -> pd.DataFrame:
    """As in the real files, the weights and the replicates' ratios vary a little within schools."""
    generator, school = np.random.default_rng(15), np.arange(rows) // SCHOOL_SIZE
    count, ses = school[-1] + 1, generator.normal(size=rows)
    effects, weight = generator.normal(size=(2, count))[:, school], generator.uniform(2, 20, count)[school]
    total = weight * generator.uniform(2, 8, count)[school] * generator.uniform(1, 1.15, rows)
    score = 490 + 35 * effects[0] + (30 + 10 * effects[1]) * ses + generator.normal(0, 70, rows)
    columns = {"CNT": school * countries // count, "STRATUM": school // 20, "CNTSCHID": school}
    columns |= {"CNTSTUID": np.arange(rows), "W_SCHGRNRABWT": weight, "W_FSTUWT": total, "ESCS": ses}
    columns |= {"GIRL": generator.integers(2, size=rows)}
    columns |= {f"PV{i}MATH": score + generator.normal(0, 25, rows) for i in range(1, 11)}
    for i in range(1, 81):
        ratios = 1 + generator.choice([-0.5, 0.5], count)[school // 2] * (-1) ** school
        columns[f"W_FSTURWT{i}"] = total * ratios * generator.uniform(0.98, 1.02, rows)
    return pd.DataFrame(columns)


if __name__ == "__main__":
    data = pupils(int(sys.argv[1]), COUNTRIES)
    answers = np.random.default_rng(0).integers(1, 5, (len(data), COLUMNS - data.shape[1]), np.int8)
    data.join(pd.DataFrame(answers).add_prefix("ST")).to_stata(sys.argv[2], write_index=False)
