"""Replace an estimate's sandwich variance with one from replicate weights."""

from collections import Counter
from dataclasses import replace

import numpy as np

from jaxpl._errors import ConvergenceWarning, InputError, warn
from jaxpl.core._two_way import clipped
from jaxpl.design._replication import Replication
from jaxpl.results._estimate import Estimate, Resampling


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
        least = estimate.variance(estimate.influences)
        added = np.asarray(clipped(least - covariance, least + covariance, np.inf))  # Then it is nowhere below that.
        resampling = resampling._replace(added=added)
        covariance = covariance + added
    void = np.diag(estimate.covariance) == 0  # Replicates cannot measure what rests on one PSU either.
    covariance[void, :] = covariance[:, void] = 0
    return replace(estimate, covariance=covariance, resampling=resampling)
