"""One measurement for the benchmark: `python -m experiments.workloads WORKLOAD PAIRS SIZE BASELINE`."""

import json
import resource
import sys
import time

import jax
import numpy as np
import pandas as pd
from jaxpl.core._runner import PairRunner
from scipy.optimize import minimize

import jaxpl
from jaxpl.core import _kernels

FIXED = ["z", *(f"x{i}" for i in range(6))]
RANDOM = {"slopes": "(1 + z | g)", "ragged": "(1 + z | g)", "intercept": "(1 | g)", "crossed": "(1 | g) + (1 | area)"}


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
    slope = 0.5 * ("z" in RANDOM[workload]) * generator.normal(size=len(sizes))
    y = (
        data["x0"]
        + (1 + slope[g]) * data["z"]
        + generator.normal(size=len(sizes))[g]
        + 1.5 * generator.normal(size=len(g))
    )
    if workload == "crossed":
        data["area"] = generator.integers(len(g) // 100, size=len(g))
        y += 0.7 * generator.normal(size=len(g) // 100)[data["area"]]
    w1, w2 = generator.uniform(2, 10, len(sizes))[g], generator.uniform(2, 5, len(g))
    return data.assign(y=y, g=g, id=np.arange(len(g)), w1=w1, w2=w2)


def baseline(workload: str, data: pd.DataFrame) -> np.ndarray:
    """Point estimates by the paper's algorithm: listed pairs, explicit 2x2 inverses and a Powell-type optimiser."""
    j, k = np.hstack([rows[np.array(np.triu_indices(len(rows), 1))] for rows in data.groupby("g").indices.values()])
    g, w1, w2 = (data[name].to_numpy() for name in ("g", "w1", "w2"))
    miss = 1 - 1 / w2
    w = w1[j] * w2[j] * w2[k] / (1 - miss[j] * miss[k] / np.bincount(g, miss)[g[j]])
    columns, q = np.column_stack([np.ones(len(data)), data[FIXED], data["y"]]), 1 + ("z" in RANDOM[workload])
    first, second, lower = columns[j], columns[k], np.tril_indices(q)

    def profile(theta: np.ndarray) -> tuple[float, np.ndarray]:
        factor = np.zeros((q, q))
        factor[lower] = theta
        s, t = first[:, :q] @ factor, second[:, :q] @ factor
        a, b, c = 1 + np.einsum("nq,nq->n", s, s), 1 + np.einsum("nq,nq->n", t, t), np.einsum("nq,nq->n", s, t)
        det = a * b - c * c
        cross = first.T @ (second * (w * c / det)[:, None])
        gram = (
            first.T @ (first * (w * b / det)[:, None]) + second.T @ (second * (w * a / det)[:, None]) - cross - cross.T
        )
        beta = np.linalg.solve(gram[:-1, :-1], gram[:-1, -1])
        return 2 * np.log(gram[-1, -1] - gram[-1, :-1] @ beta) + w @ np.log(det) / w.sum(), beta

    bounds = [(0 if row == column else None, None) for row, column in zip(*lower, strict=True)]
    options = {"initial_tr_radius": 0.1, "final_tr_radius": 1e-6}
    return profile(
        minimize(lambda t: profile(t)[0], 0.5 * np.eye(q)[lower], method="COBYQA", bounds=bounds, options=options).x
    )[1]


def timed(function, *args):
    start = time.perf_counter()
    return function(*args), time.perf_counter() - start


def peak_gib() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def simulated(workload: str, pairs: int, size: int, with_baseline: bool) -> dict:
    formula = f"y ~ {' + '.join(FIXED)} + {RANDOM[workload]}"

    def design_of(data: pd.DataFrame) -> jaxpl.SurveyDesign:
        return jaxpl.SurveyDesign(data, ["g", "id"], weights=["w1", "w2"])

    def ours(data: pd.DataFrame) -> jaxpl.Fit:
        fit = jaxpl.lmm(formula, design_of(data))
        assert fit.converged and np.isfinite(fit.varcomp()["se"]).all()
        return fit

    first = timed(ours, sample(workload, pairs, size, seed=2))[1]
    fit, warm = timed(ours, data := sample(workload, pairs, size, seed=1))
    report = {"rows": len(data), "pairs": fit.n_pairs, "first_s": first, "warm_s": warm, "peak_gib": peak_gib()}
    with jax.enable_x64():
        runner, at = (
            PairRunner(jaxpl.pair_arrays(formula, design_of(data)).pairs),
            np.append(fit.coef(), fit.varcomp()["estimate"]),
        )
        runner.prepare(_kernels.loglik, at).result()
        report |= {"passes": fit.optimiser.passes, "value_pass_s": timed(runner, _kernels.loglik, at)[1]}
    if with_baseline:
        expected, seconds = timed(baseline, workload, data)
        assert (abs(fit.coef() - expected) < 5e-3 * fit.se()).all(), "the estimates differ from the baseline's"
        report |= {"baseline_s": seconds, "first_speedup": seconds / first, "warm_speedup": seconds / warm}
    return report


def pisa(workload: str) -> dict:
    stages = {"ids": ["SCHOOLID", "STIDSTD"], "strata": "STRATUM3", "weights": ["W_FSCHWT", "condwt"]}
    design = jaxpl.SurveyDesign(jaxpl.datasets.pisa_nz(), **stages, joint="independent")
    if workload == "pisa-jackknife":
        table10 = jaxpl.lmm("PV1MATH ~ ST04Q01*(PCGIRLS + SMRATIO) + MATHEFF + OPENPS + (ST04Q01 | SCHOOLID)", design)

    def run() -> jaxpl.Fit:
        if workload == "pisa-jackknife":
            return table10.resample(design.replicates("jackknife"))
        return jaxpl.glmm("I(PV1MATH > 607) ~ ST04Q01 + MATHEFF + (1 | SCHOOLID)", design, family="binomial")

    (_, first), (fit, warm) = timed(run), timed(run)
    return {"rows": fit.n_obs, "pairs": fit.n_pairs, "first_s": first, "warm_s": warm, "peak_gib": peak_gib()}


if __name__ == "__main__":
    name, n_pairs, cluster_size, compare = sys.argv[1], *(int(float(value)) for value in sys.argv[2:5])
    print(json.dumps(pisa(name) if name.startswith("pisa") else simulated(name, n_pairs, cluster_size, bool(compare))))
