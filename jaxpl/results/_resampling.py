"""Replace an estimate's sandwich variance with one from replicate weights."""

from collections import Counter
from dataclasses import replace

import numpy as np

from jaxpl._errors import ConvergenceWarning, InputError, check_choice, warn
from jaxpl.design._replicates import Replicates
from jaxpl.results._records import Estimate, Resampling


def resample(estimate: Estimate, replicates: Replicates, center: str, progress: bool | None) -> Estimate:
    check_choice("center", center, ["estimate", "mean"])
    if not isinstance(replicates, Replicates):
        raise InputError(
            f"resample takes design.replicates(...) or ReplicateWeights(...), not {type(replicates).__name__}."
        )
    design = estimate.source.design
    replicates = replicates._for_design(design._stages[0].unit, design.weights)
    estimates, status = estimate.source.replicate_estimates(replicates, estimate.standardised, progress)
    worked = status == "converged"
    factors = replicates.scale * replicates.rscales
    if not worked.all():
        reasons = ", ".join(f"{count} {reason}" for reason, count in Counter(status[~worked].tolist()).items())
        failure = f"{(~worked).sum():,} of {len(worked):,} replicate fits failed ({reasons})."
        if np.count_nonzero(factors * worked) < 2:
            raise InputError(f"{failure} Too few are left for a variance.")
        warn(
            f"{failure} The variance is scaled up from the rest and may be too small. "
            "A predictor that occurs in only a few PSUs is the usual cause.",
            ConvergenceWarning,
        )
        factors = factors * worked * factors.sum() / (factors * worked).sum()
    estimates[~worked] = np.nan
    resampling = Resampling(replicates.method, estimates, status, factors, center == "mean")
    return replace(estimate, covariance=resampling.variance(estimates, estimate.parameters), resampling=resampling)
