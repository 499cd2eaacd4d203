"""Three-level `naive_ml` beside lme4, on real data from R's mlmRev, which it needs. Run it on an idle machine.

The distance is the largest over all parameters, in our standard errors. "First" includes compiling; "cached" is the
first fit of a later process, which finds the compiled code on disk; "next" is the same model on the rows less one
school. lme4 uses bobyqa, since its default optimiser stops short in two of these models.
"""

import json
import subprocess
import sys
import tempfile
import time

import numpy as np
import pandas as pd

import jaxpl
from experiments.against_lme4 import from_r
from experiments.harness import HERE, Study, in_a_new_process

MODELS = [
    ("egsingle", "math ~ year + (1 | childid) + (1 | schoolid)"),
    ("egsingle", "math ~ year + female + lowinc + (year | childid) + (year | schoolid)"),
    ("Chem97", "score ~ gcsecnt + (1 | school) + (1 | lea)"),
    ("Chem97", "score ~ gcsecnt + gender + (gcsecnt | school) + (1 | lea)"),
]
_LME4 = """
suppressMessages(library(lme4)); data <- read.csv(file("stdin"))
seconds <- system.time(fit <- lmer(%s, data, REML = FALSE, control = lmerControl(optimizer = "bobyqa")))[[3]]
cat(fixef(fit), unlist(lapply(VarCorr(fit), function(v) v[lower.tri(v, TRUE)])), sigma(fit)^2, seconds)
"""


def data_of(name: str) -> pd.DataFrame:
    return from_r(f"write.csv(mlmRev::{name}, row.names = FALSE)")


def ours(name: str, formula: str) -> dict:
    data = data_of(name)
    school = data.filter(regex="^school").iloc[:, 0]
    naive_ml = jaxpl.naive_ml  # Imports are not timed, here or in R.
    found = {}
    for label, rows in {"first": data, "next": data[school != school.iloc[0]]}.items():
        start = time.perf_counter()
        fit = naive_ml(formula, rows, small_sample=False)
        found.setdefault("table", pd.concat([fit.tidy(), fit.varcomp()])[["estimate", "se"]].to_dict("list"))
        found[label] = time.perf_counter() - start
        assert fit.converged
    return found


def compared(name: str, formula: str) -> pd.DataFrame:
    job = ["experiments.three_levels", "--ours", name, formula]
    with tempfile.TemporaryDirectory() as cache:
        found = in_a_new_process(job, HERE.parent, cache)
        found["cached"] = in_a_new_process(job, HERE.parent, cache)["first"]
    printed = subprocess.check_output(["Rscript", "-e", _LME4 % formula], input=data_of(name).to_csv(), text=True)
    *theirs, seconds = map(float, printed.split())
    table = found.pop("table")
    distance = np.max(np.abs(np.subtract(table["estimate"], theirs)) / table["se"])
    return pd.DataFrame([{"data": name, "formula": formula, "distance": distance, **found, "lme4": seconds}])


if __name__ == "__main__" and sys.argv[1:2] == ["--ours"]:
    print(json.dumps(ours(*sys.argv[2:])))
elif __name__ == "__main__":
    study = Study("three_levels", __doc__, replicates=3)
    runs = pd.concat(compared(*model) for model in MODELS * study.replicates)
    study.save(runs.groupby(["data", "formula"], sort=False).median().reset_index())
