"""Bias and coverage of the models with several predictors, with no option, in 150 informatively sampled clusters.

The main predictor is 0.5 + 0.4 x + b₁ and the second -0.5 + 0.6 z + b₂, with variances of 0.25 and 0.49 and a
correlation of 0.3. A multinomial model has x and z in both. With three levels each cluster has five subgroups, whose
two effects are independent, with variances of 0.25. Of 450 clusters about 150 are drawn, with twice the chance if
b₁ > 0; then three subgroups, or two if b₁ < 0; and then about 14 rows a cluster, with twice the chance for a high
outcome.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import jaxpl
from experiments.harness import Study

BETA = 0.5, 0.4, -0.5, 0.6
COVARIANCE = np.array([[0.25, 0.105], [0.105, 0.49]])
OF_SUBGROUPS = 0.25
SIZE = 3.0  # And the gamma's shape.
BOTH = [*BETA, *COVARIANCE[np.triu_indices(2)]]
CATEGORIES = [0.5, 0.4, 0, -0.5, 0, 0.6, *BOTH[4:]]


class Setting(NamedTuple):
    formula: str
    options: dict
    truth: list[float]


MAIN = "y ~ x + (1 | cluster)"
SECOND = "~ z + (1 | cluster)"
SETTINGS = {
    "multinomial": Setting("y ~ x + z + (1 | cluster)", {"family": "multinomial"}, CATEGORIES),
    "multinomial, three levels": Setting(
        "y ~ x + z + (1 | cluster/group)", {"family": "multinomial"}, [*CATEGORIES, OF_SUBGROUPS, 0, OF_SUBGROUPS]
    ),
    "zero-inflated Poisson": Setting(MAIN, {"family": "poisson", "zero": SECOND}, BOTH),
    "hurdle negative binomial": Setting(MAIN, {"family": "negative_binomial", "hurdle": SECOND}, [*BOTH, np.log(SIZE)]),
    "hurdle gamma": Setting(MAIN, {"family": "gamma", "hurdle": SECOND}, [*BOTH, np.log(SIZE)]),
    "dispersion": Setting(MAIN, {"family": "negative_binomial", "dispersion": "~ z"}, [0.5, 0.4, 0.5, 0.6, 0.25]),
}


def outcome(
    name: str, main: np.ndarray, second: np.ndarray, z: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    mean = np.exp(main)
    if name.startswith("multinomial"):
        return (np.array([0 * main, main, second]) + generator.gumbel(size=(3, len(main)))).argmax(0)
    if name == "dispersion":
        size = np.exp(0.5 + 0.6 * z)
        return generator.negative_binomial(size, size / (size + mean))
    if name == "zero-inflated Poisson":
        y = generator.poisson(mean)
    elif name == "hurdle gamma":
        y = generator.gamma(SIZE, mean / SIZE)
    else:
        y = np.zeros(len(mean))
        while (is_zero := y == 0).any():
            y[is_zero] = generator.negative_binomial(SIZE, SIZE / (SIZE + mean[is_zero]))
    return y * (generator.random(len(y)) > special.expit(second))


def draw(name: str, number: int) -> jaxpl.SurveyDesign:
    generator = np.random.default_rng([37, list(SETTINGS).index(name), number])
    has_groups = "three" in name
    effects = generator.multivariate_normal([0, 0], COVARIANCE, 450)
    first = np.where(effects[:, 0] > 0, 4, 2) / 9
    drawn = np.flatnonzero(generator.random(450) < first)
    row = (100 * drawn[:, None] + np.arange(100)).ravel()
    people = pd.DataFrame({"cluster": row // 100, "group": row // 20, "unit": row, "first": first[row // 100]})
    people["x"], people["z"] = generator.normal(size=(2, len(row)))
    b = effects[people["cluster"]] + has_groups * generator.normal(0, OF_SUBGROUPS**0.5, (2250, 2))[people["group"]]
    x, z = people["x"].to_numpy(), people["z"].to_numpy()
    people["y"] = outcome(name, BETA[0] + BETA[1] * x + b[:, 0], BETA[2] + BETA[3] * z + b[:, 1], z, generator)
    people["second"] = np.where(effects[people["cluster"], 0] > 0, 3, 2) / 5 if has_groups else 1.0
    people["chance"] = (1 + (people["y"] > 1)) * (0.2 if has_groups else 0.1)
    # Subgroups have no order, so the first of each cluster are a random sample of them.
    data = people[
        (people["group"] % 5 < np.round(5 * people["second"])) & (generator.random(len(row)) < people["chance"])
    ]
    stages = {"cluster": "first", **({"group": "second"} if has_groups else {}), "unit": "chance"}
    return jaxpl.SurveyDesign(data, list(stages), probs=list(stages.values()), conditional=True)


def estimates(name: str, numbers: range) -> pd.DataFrame:
    formula, options, truth = SETTINGS[name]
    tables = []
    for number in numbers:
        try:
            fit = jaxpl.glmm(formula, draw(name, number), **options)
        except jaxpl.InputError:
            continue
        extras = fit.family_parameters()
        extras["se"] /= extras["estimate"]
        extras[["estimate", "ci_low", "ci_high"]] = np.log(extras[["estimate", "ci_low", "ci_high"]])
        table = pd.concat([part for part in (fit.tidy(), fit.varcomp(), extras) if len(part)])
        if fit.converged:
            tables.append(
                table[["estimate", "se", "ci_low", "ci_high"]].assign(parameter=fit.vcov("all").index, truth=truth)
            )
    return pd.concat(tables)


def measures(name: str, found: pd.DataFrame, n_samples: int) -> pd.DataFrame:
    found["covers"] = found["truth"].between(found["ci_low"], found["ci_high"])
    by_parameter = found.groupby("parameter", sort=False)
    means, spread = by_parameter.mean(), by_parameter["estimate"].std()
    figures = {
        "truth": means["truth"],
        "mean": means["estimate"],
        "bias_in_se": (means["estimate"] - means["truth"]) / spread,
        "se_ratio": means["se"] / spread,
        "coverage": 100 * means["covers"],
        "replicates": n_samples,
        "failed": n_samples - by_parameter.size(),
    }
    return pd.DataFrame({"model": name} | figures).reset_index()[["model", "parameter", *figures]]


def main() -> None:
    study = Study("predictors", __doc__, replicates=300, quick_replicates=2)
    names = ["dispersion"] if study.quick else SETTINGS
    found = {name: study.in_blocks(name, lambda numbers, name=name: estimates(name, numbers), 50) for name in names}
    study.save(pd.concat(measures(name, table, study.replicates) for name, table in found.items()))


if __name__ == "__main__":
    main()
