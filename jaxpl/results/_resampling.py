"""Replace an estimate's sandwich variance with one from replicate weights."""

from collections import Counter
from dataclasses import replace

import numpy as np

from jaxpl._errors import ConvergenceWarning, InputError, warn
from jaxpl.design._replication import Replication
from jaxpl.results._estimate import Estimate, Resampling


def _shortfall(covariance: np.ndarray, least: np.ndarray) -> np.ndarray:
    """What must be added to a covariance so that it is in no direction below another."""
    scales = np.sqrt(np.diag(covariance + least))
    scales[scales == 0] = 1
    values, vectors = np.linalg.eigh((covariance + least) / np.outer(scales, scales))
    is_resolved = values > 1e-13 * values.max()
    roots = np.sqrt(values[is_resolved])
    whitener = vectors[:, is_resolved] / roots / scales[:, None]
    excesses, axes = np.linalg.eigh(whitener.T @ (least - covariance) @ whitener)
    directions = scales[:, None] * (vectors[:, is_resolved] * roots) @ axes
    return (directions * np.maximum(excesses, 0)) @ directions.T


def resampled(
    estimate: Estimate, estimates: np.ndarray, status: np.ndarray, replication: Replication, about_mean: bool
) -> Estimate:
    worked, factors = status == "converged", replication.factors
    if not worked.all():
        reasons = ", ".join(f"{count} {reason}" for reason, count in Counter(status[~worked].tolist()).items())
        failure = f"{(~worked).sum():,} of {len(worked):,} replicate fits failed ({reasons})."
        if np.count_nonzero(factors * worked) < 2:
            raise InputError(f"{failure} Too few are left for a variance.")
        warn(
            f"{failure} The variance is scaled up from the rest, and is no less than the sandwich's. "
            "A predictor that occurs in only a few PSUs is the usual cause.",
            ConvergenceWarning,
        )
        factors = factors * worked * factors.sum() / (factors * worked).sum()
    estimates[~worked] = np.nan
    resampling = Resampling(
        replication.replicates.method, estimates, status, factors, about_mean, replication.replicates
    )
    covariance = resampling.variance(estimates, estimate.parameters, np.eye(len(estimate.parameters)))
    if replication.is_partial or not worked.all():
        added = _shortfall(covariance, estimate.variance(estimate.influences))
        resampling = resampling._replace(added=added)
        covariance = covariance + added
    void = np.diag(estimate.covariance) == 0  # Replicates cannot measure what rests on one PSU either.
    covariance[void, :] = covariance[:, void] = 0
    return replace(estimate, covariance=covariance, resampling=resampling)
