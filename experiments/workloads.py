"""One measurement for the benchmark: `python -m experiments.workloads WORKLOAD PAIRS SIZE BASELINE`."""

import functools
import json
import resource
import sys
import time

import numpy as np
import pandas as pd

import jaxpl
from experiments import baselines, made_up_pisa

FIXED = ["z", *(f"x{i}" for i in range(6))]
SLOPED = ("slopes", "efficient", "tiles", "ragged", "logistic slopes")
PAPERS = functools.partial(jaxpl.lmm, efficient=False)
DISCRETE = {
    "logistic": functools.partial(jaxpl.glmm, family="binomial", efficient=False),
    "logistic slopes": functools.partial(jaxpl.glmm, family="binomial", efficient=False),
    "ordinal": functools.partial(jaxpl.glmm, family="ordinal", efficient=False),
    "stagewise logistic": functools.partial(jaxpl.stagewise, family="binomial", scaling="size", small_sample=False),
}
ESTIMATORS = DISCRETE | {
    "efficient": functools.partial(jaxpl.lmm, efficient=True),
    "tiles": functools.partial(PAPERS, compress=False),
}


def random_part(workload: str) -> str:
    return "(1 + z | g)" if workload in SLOPED else "(1 | g) + (1 | area)" if workload == "crossed" else "(1 | g)"


def sample(workload: str, pairs: int, size: int, seed: int) -> pd.DataFrame:
    """Eight fixed effects and unequal weights at both stages. "crossed" adds areas of about 100 rows."""
    if workload == "ragged":
        sizes = np.clip(np.random.default_rng(0).lognormal(2.3, 1.2, pairs // 20).astype(int), 1, 1500)
        sizes = sizes[: np.searchsorted(np.cumsum(sizes * (sizes - 1) // 2), pairs) + 1]
    else:
        sizes = np.full(pairs // (size * (size - 1) // 2 + 50 * size * (workload == "crossed")), size)
    generator, g = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    data = pd.DataFrame(
        {name: generator.normal(size=len(g)) for name in FIXED} | {"z": generator.gamma(2, size=len(g))}
    )
    slope = 0.5 * ("z" in random_part(workload)) * generator.normal(size=len(sizes))
    y = (
        data["x0"]
        + (1 + slope[g]) * data["z"]
        + generator.normal(size=len(sizes))[g]
        + 1.5 * generator.normal(size=len(g))
    )
    if workload == "crossed":
        data["area"] = generator.integers(len(g) // 100, size=len(g))
        y += 0.7 * generator.normal(size=len(g) // 100)[data["area"]]
    if workload in DISCRETE:
        y = np.digitize(
            (y - data["z"]) / 2 + generator.logistic(size=len(g)), [-1, 1, 2] if workload == "ordinal" else [1]
        )
    w1, w2 = generator.uniform(2, 10, len(sizes))[g], generator.uniform(2, 5, len(g))
    return data.assign(y=y, g=g, id=np.arange(len(g)), w1=w1, w2=w2)


def timed(function, *args):
    start = time.perf_counter()
    return function(*args), time.perf_counter() - start


def peak_gib() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def simulated(workload: str, pairs: int, size: int, with_baseline: bool) -> dict:
    formula = f"y ~ {' + '.join(FIXED)} + {random_part(workload)}"

    def ours(data: pd.DataFrame) -> jaxpl.Fit:
        fit = ESTIMATORS.get(workload, PAPERS)(formula, jaxpl.SurveyDesign(data, ["g", "id"], weights=["w1", "w2"]))
        assert fit.converged and np.isfinite(fit.varcomp()["se"]).all()
        return fit

    first = timed(ours, sample(workload, pairs, size, seed=2))[1]
    finished = time.time()
    fit, warm = timed(ours, data := sample(workload, pairs, size, seed=1))
    report = {"rows": len(data), "pairs": fit.n_pairs, "finished": finished, "first_s": first, "warm_s": warm}
    report["peak_gib"] = peak_gib()
    if with_baseline:
        expected, report["numpy_s"] = timed(baselines.in_numpy, data, FIXED, workload in SLOPED)
        assert (abs(fit.coef() - expected) < 5e-3 * fit.se()).all(), "the estimates differ from the baseline's"
        if baselines.r_has("svylme"):
            report["svylme_s"] = baselines.svylme_seconds(formula, data)
    return report


def pisa_job(rows: int) -> dict:
    """Ten plausible values with 80 Fay replicates, and a random slope."""
    data = made_up_pisa.pupils(rows, 1)

    def job() -> jaxpl.Fit:
        stages = {"strata": "STRATUM", "weights": ["W_SCHGRNRABWT", "W_FSTUWT"], "conditional": False}
        design, scores = jaxpl.SurveyDesign(data, ["CNTSCHID", "CNTSTUID"], **stages), list(data.filter(like="MATH"))
        fit = PAPERS("MATH ~ ESCS + GIRL + (1 + ESCS | CNTSCHID)", design, plausible_values={"MATH": scores})
        return fit.resample(jaxpl.ReplicateWeights(data.filter(like="W_FSTURWT"), method="fay", rho=0.5))

    fit, first = timed(job)
    assert fit.converged and fit.n_failed_replicates == 0
    return {"rows": fit.n_obs, "pairs": fit.n_pairs, "finished": time.time(), "first_s": first, "peak_gib": peak_gib()}


def pisa_file(path: str) -> dict:
    """Each country of a file, with its 80 replicates."""

    def job() -> list[jaxpl.Fit]:
        countries = jaxpl.surveys.pisa(path).split("CNT")
        fits = jaxpl.lmm("PV1MATH ~ ESCS + GIRL + (1 | CNTSCHID)", countries)
        assert len(fits) == len(countries)
        return [fit.resample() for fit in fits.values()]

    fits, first = timed(job)
    counts = {"rows": sum(fit.n_obs for fit in fits), "pairs": sum(fit.n_pairs for fit in fits)}
    return counts | {"finished": time.time(), "first_s": first, "peak_gib": peak_gib()}


if __name__ == "__main__":
    name, n_pairs, size, compare = sys.argv[1:5]
    if name.startswith("PISA"):
        print(json.dumps(pisa_job(int(size)) if name == "PISA job" else pisa_file(size)))
    else:
        print(json.dumps(simulated(name, int(float(n_pairs)), int(size), compare == "True")))
