"""Residual structures beside nlme's maximum likelihood, without weights, and the time of a large panel. It needs R.

Distances are the largest over a kind of parameter, in our standard errors. Run it on an idle machine.
"""

import io
import json
import resource
import subprocess
import sys
import time

import numpy as np
import pandas as pd

import jaxpl
from experiments.harness import HERE, Study, in_a_new_process

# β, the variances, σ², then log variance ratios and the correlation, as in `estimates`; and the seconds.
_NLME = """
library(nlme); data <- read.csv(file("stdin"))
seconds <- system.time(fit <- lme(%s, data, method = "ML", control = lmeControl(msMaxIter = 500), %s))[[3]]
v <- getVarCov(fit); parts <- fit$modelStruct
cat(fixef(fit), v[lower.tri(v, TRUE)], fit$sigma^2, if (!is.null(parts$varStruct)) 2 * coef(parts$varStruct),
    if (!is.null(parts$corStruct)) coef(parts$corStruct, FALSE), seconds)
"""
_AR1 = "correlation = corAR1(form = ~ t | g)"
# The fixed part, our random terms and options, and nlme's arguments.
MODELS = {
    "Orthodont": (
        "distance ~ t",
        "(1 | g)",
        {"dispersion": "~ girl", "correlation": "ar1(t | g)"},
        f"random = ~ 1 | g, weights = varExp(form = ~ girl), {_AR1}",
    ),
    "BodyWeight": (
        "weight ~ t * diet",
        "(t | g)",
        {"correlation": "exponential(t | g)"},
        "random = ~ t | g, correlation = corExp(form = ~ t | g)",
    ),
    "clusters of two": (
        "y ~ t + x",
        "(1 | g)",
        {"dispersion": "~ x", "correlation": "ar1(t | g)"},
        f"random = ~ 1 | g, weights = varExp(form = ~ x), {_AR1}",
    ),
    "20,000 persons": ("y ~ t + x", "(t | g)", {"correlation": "ar1(t | g)"}, f"random = ~ t | g, {_AR1}"),
}


def _from_r(name: str) -> pd.DataFrame:
    return pd.read_csv(io.StringIO(subprocess.check_output(["Rscript", "-e", f"write.csv(nlme::{name})"], text=True)))


def _panel(persons: int, kept: int) -> pd.DataFrame:
    """So many of each person's eight waves."""
    generator = np.random.default_rng(27)
    t = np.arange(8)
    x = generator.normal(size=(persons, 8))
    errors = generator.multivariate_normal(0 * t, 0.5 ** np.abs(t - t[:, None]), persons) * np.exp(
        0.15 * x * (kept < 8)
    )
    intercepts, slopes = generator.normal(size=(2, persons, 1))
    y = intercepts + (0.5 + 0.2 * slopes * (kept == 8)) * t + x + errors
    data = pd.DataFrame(
        {"g": np.repeat(np.arange(persons), 8), "t": np.tile(t, persons), "x": x.ravel(), "y": y.ravel()}
    )
    return data[generator.random((persons, 8)).argsort(1).ravel() < kept]


def data_of(name: str) -> pd.DataFrame:
    if name == "Orthodont":
        return _from_r(name).assign(
            g=lambda d: d["Subject"], t=lambda d: d["age"] // 2 - 4, girl=lambda d: 1 * (d["Sex"] == "Female")
        )
    if name == "BodyWeight":
        return _from_r(name).assign(
            g=lambda d: d["Rat"], t=lambda d: d["Time"], diet=lambda d: "d" + d["Diet"].astype(str)
        )
    return _panel(2000, 2) if name == "clusters of two" else _panel(20_000, 8)


def ours(name: str) -> dict:
    fixed, random, options, _ = MODELS[name]
    data = data_of(name)
    start = time.perf_counter()
    if name == "20,000 persons":
        design = jaxpl.SurveyDesign(data.assign(w=100 * 1.05 ** data["t"]), "g", waves="t", wave_weights="w")
    else:
        design = jaxpl.SurveyDesign(data, "g")
    # The corrections for few PSUs would move the variances towards REML's.
    efficient = {"efficient": False} if name == "clusters of two" else {"small_sample": name == "20,000 persons"}
    fit = jaxpl.lmm(f"{fixed} + {random}", design, **options, **efficient)
    table = pd.concat({"fixed": fit.tidy(), "variances": fit.varcomp(), "residuals": fit.residual_parameters()})
    assert fit.converged
    measured = {
        "seconds": time.perf_counter() - start,
        "gib": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
    }
    return measured | {"kind": list(table.index.get_level_values(0))} | table[["estimate", "se"]].to_dict("list")


def compared(name: str) -> pd.DataFrame:
    found = in_a_new_process(["experiments.against_nlme", "--ours", name], HERE.parent)
    script = _NLME % (MODELS[name][0], MODELS[name][3])
    *theirs, seconds = map(
        float, subprocess.check_output(["Rscript", "-e", script], input=data_of(name).to_csv(), text=True).split()
    )
    distances = pd.Series(np.abs(np.subtract(found["estimate"], theirs)) / found["se"]).groupby(found["kind"]).max()
    return pd.DataFrame(
        [{"data": name, **distances, "seconds": found["seconds"], "gib": found["gib"], "nlme_seconds": seconds}]
    )


def main() -> None:
    study = Study("against_nlme", __doc__, replicates=1)
    study.save(
        pd.concat(
            study.once(name, lambda name=name: compared(name)) for name in list(MODELS)[: 3 if study.quick else None]
        )
    )


if __name__ == "__main__" and sys.argv[1:2] == ["--ours"]:
    print(json.dumps(ours(sys.argv[2])))
elif __name__ == "__main__":
    main()
