"""Draw each built-in family's outcome, given its linear predictors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

from jaxpl._errors import InputError, first_few
from jaxpl._options import Options
from jaxpl.models._outcome import family_of

_ERRORS = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_r}
_PARAMETERS: dict[str, dict[str, Any]] = {
    "poisson": {"zero": None, "hurdle": None},
    "negative_binomial": {"size": 2.0, "zero": None, "hurdle": None},
    "gamma": {"shape": 2.0, "hurdle": None},
    "weibull": {"shape": 1.5, "censored_at": np.inf},
    "ordinal": {"thresholds": (-1.0, 1.0)},
}
_LARGEST_MEAN_COUNT = 1e9


def _amounts(family: str, mean: np.ndarray, given: Mapping[str, Any], generator: np.random.Generator) -> np.ndarray:
    if family == "gamma":
        distribution = stats.gamma(given["shape"], scale=mean / given["shape"])
    elif mean.max() > _LARGEST_MEAN_COUNT:
        raise InputError(f"A mean count would be {mean.max():.2g}. Give a beta and an sd that suit the log scale.")
    elif family == "poisson":
        distribution = stats.poisson(mean)
    else:
        distribution = stats.nbinom(given["size"], given["size"] / (given["size"] + mean))
    is_hurdle = given["hurdle"] is not None
    if is_hurdle and given.get("zero") is not None:
        raise InputError("parameters takes 'zero' or 'hurdle', not both.")
    tails = (1 - generator.random(len(mean))) * (distribution.sf(0) if is_hurdle else 1)
    y = np.maximum(distribution.isf(tails), is_hurdle and family != "gamma")
    chance = given["hurdle"] if is_hurdle else given.get("zero")
    return y if chance is None else np.where(generator.random(len(y)) < chance, 0, y)


def outcomes(
    options: Options,
    predictors: np.ndarray,
    deviation: float,
    parameters: Mapping[str, Any],
    generator: np.random.Generator,
) -> dict[str, np.ndarray]:
    """The columns of a population. `deviation` is that of a linear model's error."""
    link = getattr(family_of(options), "link", None)
    defaults = _PARAMETERS.get(options.family, {})
    for name in parameters.keys() - defaults.keys():
        raise InputError(
            f"The family {options.family!r} has no parameter {name!r}, only {first_few(defaults) or 'none'}."
        )
    given = defaults | dict(parameters)
    eta = predictors[0]
    if link is None:
        error = deviation * generator.normal(size=len(eta))
        return {"error": error, "y": eta + error}
    if options.family == "multinomial":
        return {
            "y": (np.vstack([0 * eta, predictors]) + generator.gumbel(size=(1 + len(predictors), len(eta)))).argmax(0)
        }
    if options.family == "weibull":
        time = (generator.exponential(size=len(eta)) / np.exp(eta)) ** (1 / given["shape"])
        return {"y": np.minimum(time, given["censored_at"]), "event": 1 * (time <= given["censored_at"])}
    if link in _ERRORS:
        error = _ERRORS[link].rvs(size=len(eta), random_state=generator)
        return {"error": error, "y": np.digitize(eta + error, given.get("thresholds", [0]))}
    return {"y": _amounts(options.family, np.exp(eta), given, generator)}
