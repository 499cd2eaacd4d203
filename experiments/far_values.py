"""Does the search find the best optimum when a slope's covariate has heavy tails or far values?

Each fit, made as a user would make it, is set against the best of eight searches on tiles from other starts.
"""

import warnings

import numpy as np
import pandas as pd

import jaxpl
from experiments.harness import Study
from jaxpl import core

FORMULA = "y ~ x + (1 + x | g)"
CLUSTERS = 60
SIZE = 20
# A slope's variance, and its correlation with the intercept.
STARTS = [(0, 0), (1e-7, 0), (1e-5, 0.9), (1e-3, -0.9), (0.01, 0.9), (0.25, 0), (0.25, -0.9), (5, 0)]
TAILS = {
    "one far value": lambda generator, n: np.append(10 ** generator.uniform(1, 4), generator.normal(size=n - 1)),
    "three far values": lambda generator, n: np.append(300 * generator.normal(size=3), generator.normal(size=n - 3)),
    "log-normal": lambda generator, n: generator.lognormal(0, generator.uniform(1, 2.5), n),
    "Student": lambda generator, n: generator.standard_t(generator.uniform(1, 3), n),
    "mistyped": lambda generator, n: generator.normal(size=n),  # One value is then changed, and its outcome is not.
}


def draw(tails: str, generator: np.random.Generator) -> jaxpl.SurveyDesign:
    g = np.repeat(np.arange(CLUSTERS), SIZE)
    x = generator.permutation(TAILS[tails](generator, len(g)))
    slopes = 0.5 + generator.choice([0, 0.1, 0.5]) * generator.normal(size=CLUSTERS)
    y = 1 + generator.normal(size=CLUSTERS)[g] + slopes[g] * x + generator.normal(size=len(g))
    if tails == "mistyped":
        x[0] = 10 ** generator.uniform(1, 4)
    return jaxpl.SurveyDesign(pd.DataFrame({"g": g, "w": 2.0 + g % 5, "x": x, "y": y}), "g", weights="w")


def one_fit(number: int) -> dict:
    tails = list(TAILS)[number % len(TAILS)]
    efficient = bool(number % 2)
    design = draw(tails, np.random.default_rng([22, number]))
    fit = jaxpl.lmm(FORMULA, design, efficient=efficient, small_sample=False)
    options = {"efficient": efficient, "difference_weight": fit.difference_weight, "compress": False}
    pairs = jaxpl.pair_arrays(FORMULA, design, **options).pairs
    starts = [np.array([1, 0.5, 1, correlation * np.sqrt(variance), variance, 1]) for variance, correlation in STARTS]
    best = np.nanmax([core.loglik(pairs, core.fit(pairs, start).parameters) for start in starts])
    own = float(core.loglik(pairs, np.append(fit.coef(), fit.varcomp()["estimate"])))
    return {"tails": tails, "number": number, "converged": fit.converged, "shortfall": float((best - own) / abs(best))}


def main() -> None:
    study = Study("far_values", __doc__, replicates=500, quick_replicates=1)
    warnings.simplefilter("ignore", jaxpl.JaxplWarning)  # Far values make some estimates rest on one PSU.
    fits = study.in_blocks("fits", lambda block: pd.DataFrame(map(one_fit, block)), 50)
    fits["false_optima"] = fits["converged"] & (fits["shortfall"] > 1e-7)
    totals = {"fits": ("number", "size"), "converged": ("converged", "sum"), "false_optima": ("false_optima", "sum")}
    study.save(fits.groupby("tails", sort=False).agg(**totals).reset_index())


if __name__ == "__main__":
    main()
