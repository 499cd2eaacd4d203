"""Generalised models in large groups, up to a national survey's, with no option. Run it on an idle machine.

Each measurement is a new process with nothing cached, and runs from the data frame to all standard errors. "warm" is a
second sample of the same design. The package glmm fits the same model unweighted, if it is installed.
"""

import json
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxpl
from experiments import baselines
from experiments.harness import HERE, Study, in_a_new_process
from experiments.workloads import peak_gib, timed

PATIENCE = 120  # Seconds that the other package is given.


class Job(NamedTuple):
    family: str
    rows: int
    size: int  # Of a cluster, on average.
    random: str = "(1 | cluster)"
    covariates: int = 8

    @property
    def formula(self) -> str:
        return f"y ~ {' + '.join(f'x{i}' for i in range(self.covariates))} + {self.random}"


KINDS = {
    "logistic": ("binomial", "(1 | cluster)"),
    "logistic with a slope": ("binomial", "(1 + x0 | cluster)"),
    "ordinal": ("ordinal", "(1 | cluster)"),
    "negative binomial": ("negative_binomial", "(1 | cluster)"),
}
JOBS = {
    f"{name}, groups of {size:,}": Job(family, 60_000, size, random)
    for name, (family, random) in KINDS.items()
    for size in (25, 2000)
}
JOBS["nation"] = Job("binomial", 690_000, 24, "(1 | state) + (1 | district) + (1 | cluster)", 15)
JOBS["small"] = Job("binomial", 3000, 100)


def sample(job: Job, seed: int) -> pd.DataFrame:
    """A district has 40 clusters, and a state 20 districts."""
    generator = np.random.default_rng(seed)
    n_clusters = job.rows // job.size
    cluster = np.repeat(np.arange(n_clusters), generator.integers(job.size // 2, job.size * 3 // 2 + 1, n_clusters))
    data = pd.DataFrame(generator.normal(size=(len(cluster), job.covariates))).add_prefix("x")
    data = data.assign(cluster=cluster, district=cluster // 40, state=cluster // 800, id=np.arange(len(cluster)))
    data["w1"] = generator.uniform(20, 90, n_clusters)[cluster]
    data["w2"] = generator.uniform(2, 5, len(cluster))

    def effects(factor: str, deviation: float) -> np.ndarray:
        return deviation * (factor in job.random) * generator.normal(size=n_clusters)[data[factor]]

    eta = (0.5 + effects("cluster", 0.4 * ("x0" in job.random))) * data["x0"] - 0.3 * data["x1"]
    eta += effects("cluster", 0.7) + effects("district", 0.4) + effects("state", 0.6)
    if job.family == "negative_binomial":
        return data.assign(y=generator.negative_binomial(2, 2 / (2 + np.exp(eta))))
    cuts = [1] if job.family == "binomial" else [-1, 0, 1]
    return data.assign(y=np.digitize(eta + generator.logistic(size=len(data)), cuts))


def fitted(job: Job, data: pd.DataFrame) -> jaxpl.Fit:
    fit = jaxpl.glmm(job.formula, jaxpl.SurveyDesign(data, ["cluster", "id"], weights=["w1", "w2"]), family=job.family)
    assert fit.converged and np.isfinite(fit.varcomp()["se"]).all()
    return fit


def ours(job: Job) -> dict:
    fit, first = timed(fitted, job, sample(job, 1))
    report = {"rows": fit.n_obs, "pairs": fit.n_pairs, "sums": fit.summation.split(",")[0], "first_s": first}
    return report | {"peak_gib": peak_gib(), "warm_s": timed(fitted, job, sample(job, 2))[1]}


def measure(name: str) -> pd.DataFrame:
    report = in_a_new_process(["experiments.national", "--ours", name], HERE.parent)
    if JOBS[name].family != "ordinal":  # The other package has no such family.
        command = [sys.executable, "-m", "experiments.national", "--theirs", name]
        try:
            report["glmm_s"] = float(subprocess.check_output(command, cwd=HERE.parent, timeout=PATIENCE))
        except subprocess.TimeoutExpired:
            report["glmm_s"] = np.inf
    return pd.DataFrame([{"model": name} | report])


def main() -> None:
    study = Study("national", __doc__, 1, 1)
    names = [name for name in JOBS if (name == "small") == study.quick]
    study.save(pd.concat(study.once(name, lambda name=name: measure(name)) for name in names))


if __name__ == "__main__" and sys.argv[1:2] == ["--ours"]:
    print(json.dumps(ours(JOBS[sys.argv[2]])))
elif __name__ == "__main__" and sys.argv[1:2] == ["--theirs"]:
    chosen = JOBS[sys.argv[2]]
    print(baselines.glmm_seconds(chosen.formula, chosen.family, sample(chosen, 1)))
elif __name__ == "__main__":
    main()
