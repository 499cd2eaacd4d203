"""Time and memory of margins, marginal effects and predictions, as the rows and the PSUs grow.

The model is `y ~ x * kind + (1 | psu)`, with four levels of `kind`. Each job is timed on its first call, and its memory
is the most that NumPy and pandas held for it at once. Run it on an idle machine.
"""

import time
import tracemalloc

import numpy as np
import pandas as pd

import jaxpl
from experiments.harness import Study

SIZES = [(50_000, 2_000), (500_000, 20_000), (500_000, 50_000)]  # Rows and PSUs.
JOBS = {
    "margins": lambda fit: fit.margins({"x": [-1, 0, 1]}, by="kind"),
    "marginal effects": lambda fit: fit.marginal_effects(),
    "predictions": lambda fit: fit.predict(se=True),
}


def fitted(family: str, rows: int, psus: int) -> jaxpl.Fit:
    generator = np.random.default_rng(0)
    psu = np.arange(rows) % psus
    x = generator.normal(size=rows)
    y = x + generator.normal(size=psus)[psu] + generator.logistic(size=rows)
    data = pd.DataFrame({"psu": psu, "x": x, "y": y if family == "linear" else y > 0, "w": 2.0 + psu % 5})
    data["kind"] = pd.Categorical(generator.integers(4, size=rows))
    design = jaxpl.SurveyDesign(data, "psu", weights="w")
    formula = "y ~ x * kind + (1 | psu)"
    return jaxpl.lmm(formula, design) if family == "linear" else jaxpl.glmm(formula, design, family=family)


def measured(setting: tuple[str, int, int], _: range) -> pd.DataFrame:
    fit = fitted(*setting)
    found = []
    for name, job in JOBS.items():
        tracemalloc.start()
        start = time.perf_counter()
        job(fit)
        found.append([*setting, name, time.perf_counter() - start, tracemalloc.get_traced_memory()[1] / 2**20])
        tracemalloc.stop()
    return pd.DataFrame(found, columns=["family", "rows", "psus", "job", "seconds", "mib"])


def main() -> None:
    study = Study("predicting", __doc__, replicates=1, quick_replicates=1)
    settings = [(family, *size) for family in ("linear", "binomial") for size in SIZES]
    study.save(study.each([("linear", 2_000, 100)] if study.quick else settings, measured))


if __name__ == "__main__":
    main()
