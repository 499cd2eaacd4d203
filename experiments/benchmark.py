"""Time and peak memory of jaxpl. Run it on an idle machine.

Each measurement is a new process with nothing cached. "first" runs from the data to all standard errors, with
compilation; "warm" is a second data set of the same shape; and "process" runs from starting Python to the first result.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from experiments import baselines
from experiments.harness import HERE, Study, in_a_new_process, package_at


class Case(NamedTuple):
    workload: str
    pairs: float
    size: int  # Of a cluster, or of a PISA sample.
    baseline: bool = False
    earlier: bool = False  # Also measured on the commit given as --against.
    repeated: bool = True


CASES = [
    Case("slopes", 1e4, 32),
    Case("slopes", 1e6, 32, baseline=True, earlier=True),
    Case("efficient", 1e6, 32),
    Case("tiles", 1e6, 32, earlier=True),
    Case("slopes", 1e6, 2, earlier=True),
    Case("slopes", 1e12, 500_000, repeated=False),
    Case("intercept", 1e6, 32),
    Case("ragged", 1e6, 0),
    Case("crossed", 3.1e6, 25),
    Case("logistic", 1.8e5, 25),
    Case("logistic slopes", 6e4, 25),
    Case("ordinal", 1.8e5, 25),
    Case("stagewise logistic", 1.8e5, 25),
    Case("PISA job", 0, 5000, earlier=True),
    Case("PISA file", 0, 600_000, repeated=False),
]


def run(arguments: list, source: Path) -> dict:
    started = time.time()
    report = in_a_new_process(["experiments.workloads", *arguments], source)
    return {"process_s": report.pop("finished") - started} | report


def measure(case: Case, repeats: int, against: str | None) -> pd.DataFrame:
    """Versions take turns, so that a change in the machine's load meets both."""
    with tempfile.TemporaryDirectory() as folder:
        sources, size = {"this": HERE.parent}, case.size
        if against and case.earlier:
            sources[against] = package_at(against, folder)
        if case.workload == "PISA file":
            writer = [sys.executable, "-m", "experiments.made_up_pisa", str(case.size), size := f"{folder}/pisa.dta"]
            subprocess.run(writer, cwd=HERE.parent, check=True)
        runs = pd.DataFrame(
            {"version": version} | run([case.workload, case.pairs, size, case.baseline and version == "this"], source)
            for _ in range(repeats if case.repeated else 1)
            for version, source in sources.items()
        ).groupby("version", sort=False)
    table = runs.median().assign(runs=runs.size(), workload=case.workload, size=case.size).reset_index()
    return table[["workload", "size", *table.columns.drop(["workload", "size"])]]


def main() -> None:
    study = Study("benchmark", __doc__, 3, 1, against="a commit to measure beside this version")
    cases = [CASES[0]._replace(baseline=True)] if study.quick else CASES
    labels = {case: "-".join(map(str, (*case[:3], study.replicates, study.flags.against))) for case in cases}
    study.save(
        pd.concat(
            study.once(label, lambda case=case: measure(case, study.replicates, study.flags.against))
            for case, label in labels.items()
        )
    )
    if not baselines.r_has("svylme"):
        print("R's svylme is not installed, so it was not measured.")


if __name__ == "__main__":
    main()
