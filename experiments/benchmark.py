"""Time and peak memory of jaxpl, beside the paper's algorithm in NumPy. Run it on an idle machine.

Each measurement is a fresh process. jaxpl's time runs from the data frame to all standard errors, without
imports: "first" includes compilation, and "warm" is a second data set of the same shape.
"""

import json
import subprocess
import sys

import pandas as pd
from matplotlib import pyplot

from experiments.harness import HERE, Study

# (workload, pairs, rows per cluster, with the baseline, repeated)
CASES = [
    ("slopes", 1e4, 32, True, True),
    ("slopes", 1e5, 32, True, True),
    ("slopes", 1e6, 32, True, True),
    ("slopes", 1e7, 32, False, True),
    ("slopes", 1e8, 32, False, False),
    ("slopes", 1e6, 2, False, False),
    ("slopes", 1e6, 8, False, False),
    ("slopes", 1e6, 200, False, False),
    ("slopes", 1e7, 1000, False, False),
    ("slopes", 1e9, 1000, False, False),
    ("intercept", 1e6, 32, True, True),
    ("ragged", 1e6, 0, True, True),
    ("crossed", 3.1e6, 25, False, True),
    ("crossed", 3.1e7, 25, False, True),
    ("pisa-jackknife", 0, 0, False, True),
    ("pisa-logistic", 0, 0, False, True),
]


def measure(case: tuple, repeats: int) -> pd.DataFrame:
    workload, pairs, size, with_baseline, repeated = case
    command = [sys.executable, "-m", "experiments.workloads", workload, str(pairs), str(size), str(int(with_baseline))]
    runs = [subprocess.check_output(command, cwd=HERE.parent) for _ in range(repeats if repeated else 1)]
    medians = pd.DataFrame(map(json.loads, runs)).median().to_dict()
    return pd.DataFrame([{"workload": workload, "size": size, "runs": len(runs)} | medians])


def figure(table: pd.DataFrame):
    drawing, (time, memory) = pyplot.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
    slopes = table[table["workload"] == "slopes"]
    usual, large = slopes[slopes["size"] == 32], slopes[slopes["size"] == 1000]
    time.plot(usual["pairs"], usual["baseline_s"], "s-", color="0.5", label="NumPy baseline")
    time.plot(usual["pairs"], usual["first_s"], "o--", color="C0", fillstyle="none", label="first fit")
    for part, colour, label in ((usual, "C0", "clusters of 32"), (large, "C1", "clusters of 1,000")):
        time.plot(part["pairs"], part["warm_s"], "o-", color=colour, label=f"warm, {label}")
        memory.plot(part["pairs"], part["peak_gib"], "o-", color=colour, label=label)
    time.set(xscale="log", yscale="log", xlabel="pairs", ylabel="seconds")
    memory.set(xscale="log", xlabel="pairs", ylabel="peak memory, GiB", ylim=(0, None))
    time.legend(frameon=False)
    memory.legend(frameon=False)
    return drawing


def main() -> None:
    study = Study("benchmark", __doc__, replicates=3, quick_replicates=1)
    table = pd.concat(
        study.once("-".join(map(str, (*case[:3], study.replicates))), lambda case=case: measure(case, study.replicates))
        for case in (CASES[:1] if study.quick else CASES)
    )
    study.save(table)
    study.save_figure(figure(table))


if __name__ == "__main__":
    main()
