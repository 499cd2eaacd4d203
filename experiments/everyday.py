"""Analysts' everyday models with no option, beside unweighted lme4, glmmTMB and glmm if those are installed.

Each measurement is a new process with nothing cached. "first" runs from the data frame to all standard errors, with
compilation. "next" is the following model of an analysis: one more covariate, whose missing values drop 3% of the rows.
Run it on an idle machine.
"""

import json
import sys
import time
from typing import NamedTuple

import numpy as np
import pandas as pd

from experiments import baselines
from experiments.harness import HERE, Study, in_a_new_process
from jaxpl import SurveyDesign, glmm, lmm


class Job(NamedTuple):
    clusters: int
    size: int  # On average. Sizes run from half of it to one and a half times.
    covariates: int
    slopes: tuple[str, ...] = ()
    has_homes: bool = False
    family: str = "gaussian"
    replicates: int = 0
    categories: int = 0

    def formula(self, more: str = "") -> str:
        fixed = " + ".join(["girl", *(f"x{i}" for i in range(self.covariates))])
        homes = " + (1 | home)" if self.has_homes else ""
        return f"y ~ {fixed}{more} + ({' + '.join(['1', *self.slopes])} | g){homes}"


JOBS = {
    "linear, one slope": Job(2000, 32, 8, ("x0",)),
    "linear, three slopes": Job(2000, 32, 8, ("x0", "x1", "girl")),
    "linear, 48 covariates": Job(2000, 32, 48, ("x0",)),
    "linear, households": Job(2000, 32, 8, ("x0",), has_homes=True),
    "linear, two slopes in groups of 300": Job(100, 300, 8, ("x0", "x1")),
    "logistic, small": Job(60, 30, 4, family="binomial"),
    "logistic, 24 covariates": Job(800, 25, 24, family="binomial"),
    "logistic, households": Job(400, 25, 8, has_homes=True, family="binomial"),
    "logistic, two slopes": Job(150, 25, 4, ("x0", "girl"), family="binomial"),
    "negative binomial": Job(150, 25, 4, family="negative_binomial"),
    "Poisson, one slope": Job(150, 25, 4, ("x0",), family="poisson"),
    "logistic, 80 replicates": Job(180, 25, 8, family="binomial", replicates=80),
    "zero-inflated Poisson, effects in both parts": Job(160, 25, 4, family="zero-inflated"),
    "multinomial, three categories": Job(160, 25, 4, family="multinomial", categories=3),
    "multinomial, five categories": Job(160, 25, 4, family="multinomial", categories=5),
}


def sample(job: Job) -> pd.DataFrame:
    generator = np.random.default_rng(1)
    g = np.repeat(np.arange(job.clusters), generator.integers(job.size // 2, job.size * 3 // 2 + 1, job.clusters))
    data = pd.DataFrame(generator.normal(size=(len(g), job.covariates))).add_prefix("x")
    data["g"] = g
    data["id"] = np.arange(len(g))
    data["home"] = g * job.size + generator.integers(job.size // 2, size=len(g))
    data["girl"] = generator.integers(2, size=len(g))
    data["w1"] = generator.uniform(2, 10, job.clusters)[g]
    data["w2"] = generator.uniform(2, 5, len(g))
    data["more"] = pd.Series(generator.normal(size=len(g))).mask(generator.random(len(g)) < 0.03)

    def effects(factor: str) -> np.ndarray:
        return generator.normal(size=data[factor].max() + 1)[data[factor]]

    eta = 0.5 * data["x0"] - 0.3 * data["x1"] + 0.7 * effects("g") + 0.6 * job.has_homes * effects("home")
    eta += sum(0.4 * effects("g") * data[slope] for slope in job.slopes)
    if job.family == "binomial":
        return data.assign(y=(eta + generator.logistic(size=len(g)) > 0.5).astype(int))
    if job.family == "multinomial":
        others = [eta / 2 + 0.6 * effects("g") for _ in range(job.categories - 2)]
        return data.assign(
            y=(np.array([0 * eta, eta, *others]) + generator.gumbel(size=(job.categories, len(g)))).argmax(0)
        )
    if job.family == "zero-inflated":
        is_counted = generator.logistic(size=len(g)) > -0.8 + 0.7 * data["x1"] + effects("g")
        return data.assign(y=generator.poisson(np.exp(0.8 + 0.6 * eta)) * is_counted)
    if job.family == "poisson":
        return data.assign(y=generator.poisson(np.exp(eta + 1)))
    if job.family == "negative_binomial":
        return data.assign(y=generator.negative_binomial(2, 2 / (2 + np.exp(eta + 1))))
    return data.assign(y=eta + generator.normal(size=len(g)))


def seconds(job: Job, data: pd.DataFrame, more: str = "") -> float:
    start = time.perf_counter()
    design = SurveyDesign(data, ["g", "id"], weights=["w1", "w2"])
    if job.family == "gaussian":
        fit = lmm(job.formula(more), design)
    elif job.family == "zero-inflated":
        fit = glmm(job.formula(more), design, family="poisson", zero="~ x1 + (1 | g)")
    else:
        fit = glmm(job.formula(more), design, family=job.family)
    if job.replicates:
        fit = fit.resample(design.replicates("bootstrap", n=job.replicates, seed=1))
    assert fit.converged and np.isfinite(fit.varcomp()["se"]).all()
    return time.perf_counter() - start


def measure(name: str, repeats: int, with_r: bool) -> pd.DataFrame:
    job = JOBS[name]
    data = sample(job)
    runs = []
    for _ in range(repeats):
        runs.append(in_a_new_process(["experiments.everyday", "--job", name], HERE.parent))
        if with_r and not job.categories:
            runs[-1]["r_s"] = baselines.unweighted_seconds(job.formula(), job.family, data)
        if job.family not in ("multinomial", "zero-inflated"):
            runs[-1]["glmm_s"] = baselines.glmm_seconds(job.formula(), job.family, data)
    return pd.DataFrame([{"model": name, "rows": len(data), **pd.DataFrame(runs).median()}])


def main() -> None:
    study = Study("everyday", __doc__, 3, 1)
    with_r = not study.quick and baselines.r_has("lme4") and baselines.r_has("glmmTMB")
    names = ["logistic, small"] if study.quick else list(JOBS)
    tables = [study.once(name, lambda name=name: measure(name, study.replicates, with_r)) for name in names]
    study.save(pd.concat(tables))


if __name__ == "__main__" and sys.argv[1:2] == ["--job"]:
    chosen = JOBS[sys.argv[2]]
    drawn = sample(chosen)
    print(json.dumps({"first_s": seconds(chosen, drawn), "next_s": seconds(chosen, drawn, " + more")}))
elif __name__ == "__main__":
    main()
