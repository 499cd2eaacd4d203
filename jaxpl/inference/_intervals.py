"""Confidence intervals that stay inside each parameter's range."""

from numbers import Real

import numpy as np
from scipy import special

from jaxpl._errors import InputError, check_choice

Interval = tuple[np.ndarray, np.ndarray]

VARIANCE_INTERVALS = ("capped-log", "log", "sd", "wald")
DEFAULT_VARIANCE_INTERVAL = "capped-log"
# Of the caps 1, 1/2 and 1/3, the last covered best in experiments/variance_errors.py. With the corrections for few
# PSUs, experiments/few_psus.py chose the second.
CAP, CAP_FOR_FEW_PSUS = 1 / 3, 1.0


def half_width(se: np.ndarray, df: np.ndarray, level: float) -> np.ndarray:
    if not isinstance(level, Real) or not 0 < level < 1:
        raise InputError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    return special.stdtrit(df, (1 + level) / 2) * se


def symmetric(estimate: np.ndarray, half: np.ndarray) -> Interval:
    return estimate - half, estimate + half


def for_variance(
    estimate: np.ndarray, half: np.ndarray, method: str = DEFAULT_VARIANCE_INTERVAL, cap: float = CAP
) -> Interval:
    """A t interval on the scale that `method` names, mapped back and cut at 0.

    The log and square-root scales stretch without limit as the estimate nears 0. "capped-log" instead works
    on log(variance + shift), with the shift just large enough to keep the half-width there at most `cap`.
    """
    check_choice("interval", method, VARIANCE_INTERVALS)
    low, high = symmetric(estimate, half)
    base = np.maximum(estimate, half / cap) if method == "capped-log" else estimate
    usable = base > 1e-9 * half
    relative = half / np.where(usable, base, 1)
    if method == "sd":
        moved = np.maximum(1 - relative / 2, 0) ** 2 - 1, (1 + relative / 2) ** 2 - 1
    else:
        moved = np.expm1(-relative), np.expm1(np.minimum(relative, 500))
    if method != "wald":
        low, high = np.where(usable, estimate + base * np.array(moved), (low, high))
    return np.maximum(low, 0), high


def for_share(estimate: np.ndarray, half: np.ndarray, cap: float = CAP) -> Interval:
    """For a share of the total variance: the variance interval of its odds."""
    rest = np.maximum(1 - estimate, 1e-12)
    low, high = for_variance(estimate / rest, half / rest**2, cap=cap)
    return low / (1 + low), high / (1 + high)


def for_correlation(estimate: np.ndarray, half: np.ndarray) -> Interval:
    """Fisher's z; a plain interval cut to [-1, 1] at ±1; and the whole range where nothing is known."""
    inside = np.abs(estimate) < 1 - 1e-8
    safe = np.where(inside, estimate, 0)
    low, high = (
        np.where(inside, np.tanh(np.arctanh(safe) + sign * half / (1 - safe**2)), estimate + sign * half)
        for sign in (-1, 1)
    )
    return np.clip(np.nan_to_num(low, nan=-1), -1, 1), np.clip(np.nan_to_num(high, nan=1), -1, 1)


def for_probability(estimate: np.ndarray, half: np.ndarray) -> Interval:
    """The t interval of the logit."""
    safe = np.clip(estimate, 1e-300, 1 - 1e-16)
    low, high = special.expit(symmetric(special.logit(safe), half / (safe * (1 - safe))))
    return low, high


def for_positive(estimate: np.ndarray, half: np.ndarray) -> Interval:
    """The t interval of the logarithm."""
    stretch = np.exp(np.minimum(half / np.maximum(estimate, 1e-300), 500))
    return estimate / stretch, estimate * stretch
