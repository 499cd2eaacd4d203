"""Fits of 10⁸ and 10⁹ pairs on JAX's default device, beside the same machine's CPU. Run it on an idle machine.

Each measurement is a new process, and runs from the data frame to all standard errors. "first" includes compiling.
Without an accelerator there is only the CPU's row.
"""

import json
import sys
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

import jaxpl
from experiments.harness import HERE, Study, in_a_new_process
from experiments.workloads import FIXED, peak_gib, sample, timed

SIZE = 1000  # Of a cluster.


class Job(NamedTuple):
    workload: str
    random: str
    options: dict


JOBS = {
    "linear, tiles": Job("slopes", "(1 + z | g)", {"compress": False}),
    "logistic, row sums": Job("logistic", "(1 | g)", {"family": "binomial"}),
    # Two continuous slopes leave no shortcut.
    "logistic, tiles": Job("logistic slopes", "(1 + z + x0 | g)", {"family": "binomial"}),
}
PAIRS = {"linear, tiles": (1e8, 1e9), "logistic, row sums": (1e8, 1e9), "logistic, tiles": (1e8,)}


def measured(name: str, pairs: float, platform: str) -> dict:
    job = JOBS[name]
    device = jax.devices(platform)[0]
    data = sample(job.workload, int(pairs), min(SIZE, int(pairs**0.5) // 4), seed=1)

    def fitted() -> jaxpl.Fit:
        design = jaxpl.SurveyDesign(data, ["g", "id"], weights=["w1", "w2"])
        estimator = jaxpl.glmm if "family" in job.options else jaxpl.lmm
        formula = f"y ~ {' + '.join(FIXED)} + {job.random}"
        fit = estimator(formula, design, efficient=False, devices=[device], **job.options)
        assert fit.converged and np.isfinite(fit.varcomp()["se"]).all()
        return fit

    first = timed(fitted)[1]
    fit, warm = timed(fitted)
    report = {"device": device.device_kind, "pairs": fit.n_pairs, "sums": fit.summation.split(",")[0]}
    report |= {"first_s": first, "warm_s": warm, "passes": fit.optimiser.passes, "host_gib": peak_gib()}
    report["device_gib"] = (device.memory_stats() or {}).get("peak_bytes_in_use", np.nan) / 2**30
    return report | {"estimate": fit.coef()["x0"], "se": fit.se()["x0"]}


def on_each_device(name: str, pairs: float) -> pd.DataFrame:
    """The CPU comes last."""
    default = in_a_new_process(["experiments.accelerator", "--platform"], HERE.parent)
    table = pd.DataFrame(
        {"model": name} | in_a_new_process(["experiments.accelerator", "--job", name, pairs, platform], HERE.parent)
        for platform in dict.fromkeys([default, "cpu"])
    )
    assert np.ptp(table["estimate"]) < 1e-3 * table["se"].min(), "the devices disagree"
    return table.drop(columns=["estimate", "se"]).assign(times_cpu=table["warm_s"].iloc[-1] / table["warm_s"])


def main() -> None:
    study = Study("accelerator", __doc__, 1, 1)
    cases = [(name, pairs) for name, counts in PAIRS.items() for pairs in counts]
    cases = [("linear, tiles", 1e5)] if study.quick else sorted(cases, key=lambda case: case[1])
    study.save(
        pd.concat(study.once(f"{case[0]}-{case[1]:g}", lambda case=case: on_each_device(*case)) for case in cases)
    )


if __name__ == "__main__" and sys.argv[1:2] == ["--job"]:
    print(json.dumps(measured(sys.argv[2], float(sys.argv[3]), sys.argv[4])))
elif __name__ == "__main__" and sys.argv[1:2] == ["--platform"]:
    print(json.dumps(jax.default_backend()))  # Asked in a process of its own, so that this one holds no device memory.
elif __name__ == "__main__":
    main()
