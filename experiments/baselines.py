"""What the benchmark sets jaxpl beside: the paper's algorithm in NumPy, and other packages if they are installed."""

import importlib
import importlib.util
import shutil
import subprocess
import time
import warnings

import numpy as np
import pandas as pd
from scipy.optimize import minimize

_SVYLME = """
data <- read.csv(file("stdin"))
cat(system.time(svylme::svy2lme(%s, design = survey::svydesign(~g + id, weights = ~w1 + w2, data = data)))[["elapsed"]])
"""
_UNWEIGHTED = {
    "gaussian": "lme4::lmer(%s, data, REML = FALSE)",
    "binomial": "glmmTMB(%s, data, family = binomial)",
    "poisson": "glmmTMB(%s, data, family = poisson)",
    "zero-inflated": "glmmTMB(%s, data, family = poisson, ziformula = ~ x1 + (1 | g))",
    "negative_binomial": "glmmTMB(%s, data, family = nbinom2)",
}
_TIMED = """
suppressMessages({library(lme4); library(glmmTMB)})
data <- read.csv(file("stdin"))
cat(system.time(vcov(%s))[["elapsed"]])
"""


def in_numpy(data: pd.DataFrame, fixed: list[str], slope: bool) -> np.ndarray:
    """Point estimates by the paper's algorithm: listed pairs, explicit 2x2 inverses and a Powell-type optimiser."""
    j, k = np.hstack([rows[np.array(np.triu_indices(len(rows), 1))] for rows in data.groupby("g").indices.values()])
    g, w1, w2 = (data[name].to_numpy() for name in ("g", "w1", "w2"))
    miss = 1 - 1 / w2
    w = w1[j] * w2[j] * w2[k] / (1 - miss[j] * miss[k] / np.bincount(g, miss)[g[j]])
    columns, q = np.column_stack([np.ones(len(data)), data[fixed], data["y"]]), 1 + slope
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


def r_has(package: str) -> bool:
    command = ["Rscript", "-e", f"library({package})"]
    return bool(shutil.which("Rscript")) and subprocess.run(command, capture_output=True).returncode == 0


def svylme_seconds(formula: str, data: pd.DataFrame) -> float:
    return float(subprocess.check_output(["Rscript", "-e", _SVYLME % formula], input=data.to_csv(), text=True))


def unweighted_seconds(formula: str, family: str, data: pd.DataFrame) -> float:
    """Of one fit by lme4 or glmmTMB, with its covariance."""
    script = _TIMED % (_UNWEIGHTED[family] % formula)
    return float(subprocess.check_output(["Rscript", "-e", script], input=data.to_csv(), text=True))


def glmm_seconds(formula: str, family: str, data: pd.DataFrame) -> float:
    """Of one unweighted fit by the package glmm, which is written in Rust. NaN if that is not installed."""
    if importlib.util.find_spec("glmm") is None:
        return np.nan
    package = importlib.import_module("glmm")
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        package.fit(data, formula, family.replace("_", ""), satterthwaite=False)
    return time.perf_counter() - start
