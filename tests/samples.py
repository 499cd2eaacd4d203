"""Small seeded samples for the tests."""

from pathlib import Path

import numpy as np
import pandas as pd

import jaxpl

DATA = Path(__file__).parent / "data"
PISA = {"ids": ["SCHOOLID", "STIDSTD"], "strata": "STRATUM3", "weights": ["W_FSCHWT", "condwt"]}
SLOPES = "y ~ x + z + (1 + z | school)"
INTERCEPT = "y ~ x + z + (1 | school)"


def read(name):
    return pd.read_csv(DATA / f"{name}.csv.gz")


def schools(seed=0, sizes=None, sd=(1, 0.7)):
    """40 schools in 4 strata, with unequal weights at both stages. `area` is crossed with school."""
    generator = np.random.default_rng(seed)
    sizes = np.tile([4, 5, 6, 8], 10) if sizes is None else np.asarray(sizes)
    school = np.repeat(np.arange(len(sizes)), sizes)
    n, effects = len(school), generator.normal(size=(2, len(sizes)))[:, school]
    x, z, error = generator.normal(size=(3, n))
    return pd.DataFrame(
        {
            "stratum": school * 4 // len(sizes),
            "school": school,
            "pupil": np.arange(n),
            "area": generator.integers(30, size=n),
            "w1": generator.uniform(2, 10, len(sizes))[school],
            "w2": generator.uniform(1, 4, n),
            "x": x,
            "z": z,
            "kind": np.array(["b", "a", "c"])[generator.integers(3, size=n)],
            "y": 1 + x + sd[0] * effects[0] + (0.5 + sd[1] * effects[1]) * z + error,
        }
    )


def with_a_far_value(size):
    """Sixty groups of this size in which one x is 3,000, and the groups' true slopes."""
    generator = np.random.default_rng(8)
    g = np.repeat(np.arange(60), size)
    data = pd.DataFrame({"g": g, "w": 2.0 + g % 5, "x": np.append(3000, generator.normal(size=len(g) - 1))})
    slopes = 0.5 + 0.5 * generator.normal(size=60)
    data["y"] = generator.normal(size=60)[g] + slopes[g] * data["x"] + generator.normal(size=len(g))
    return jaxpl.SurveyDesign(data, "g", weights="w"), slopes


def design(data, **options):
    return jaxpl.SurveyDesign(
        data, **{"ids": ["school", "pupil"], "strata": "stratum", "weights": ["w1", "w2"]} | options
    )


def estimates(fit):
    return np.concatenate([fit.coef(), fit.varcomp()["estimate"]])


def errors(fit):
    return np.concatenate([fit.se(), fit.varcomp()["se"]])


def assert_same_fit(first, second, tolerance=1e-5):
    """Estimates agree to a share of a standard error, and standard errors to that share of themselves."""
    units = np.nan_to_num(errors(second), nan=0.01)  # What rests on one PSU has no error.
    np.testing.assert_allclose((estimates(first) - estimates(second)) / units, 0, atol=tolerance)
    np.testing.assert_allclose(errors(first), errors(second), rtol=tolerance)
