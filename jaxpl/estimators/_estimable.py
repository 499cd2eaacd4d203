"""Checks that a model can be estimated, and has design-based errors."""

import numpy as np

from jaxpl._errors import DesignError, DesignWarning, FormulaError, first_few, option, warn
from jaxpl.core._objective import Objective
from jaxpl.core._profile import Profile
from jaxpl.design._sample import Sample
from jaxpl.estimators._standardise import Data


def check_psus(sample: Sample, rows: np.ndarray) -> None:
    """The domain must have PSUs that can be set against each other."""
    psus = sample.psus
    present = sample.psus.holding(rows)
    if present.sum() == 1:
        raise DesignError(
            f"Every row that enters the likelihood is in one PSU ({psus.columns[-1]!r}), so there is no "
            "design-based variance. Check the subset and the missing values."
        )
    if not psus.factors(present)[present].any():
        raise DesignError(
            f"Each of the {present.sum()} PSUs with a row in the likelihood is alone in its stratum, so under "
            f"{option('lonely_psu', psus.lonely_psu)} every standard error would be 0. Merge the strata."
        )
    if psus.df(present) == 0:
        warn(
            f"The {present.sum()} PSUs with a row in the likelihood are all in different strata, so there are no "
            "degrees of freedom for intervals and tests. Merge the strata.",
            DesignWarning,
        )


def _flat_directions(information: np.ndarray, threshold: float) -> np.ndarray:
    sizes = np.abs(np.diag(information))
    scales = np.sqrt(np.where(sizes > 1e-24 * sizes.max(), sizes, sizes.max()))
    values, vectors = np.linalg.eigh(information / np.outer(scales, scales))
    return vectors[:, np.abs(values) < threshold] / scales[:, None]


def check_identified(objective: Objective, guide: np.ndarray, start: np.ndarray, data: Data) -> None:
    """Refuse variance components along which the information that guides the search is flat."""
    model = data.model
    is_profile = isinstance(objective, Profile)
    padded, own = (
        slice(of.n_fixed, of.n_parameters) if is_profile else of.variances for of in (data.structure, model.structure)
    )
    threshold = 1e-5 if model.options.precision == "float32" else 1e-12
    information = guide if is_profile else guide[padded, padded]
    if not np.isfinite(information).all():
        return
    # Large variances can make it look flat; at 0 only the design matters.
    if is_profile and _flat_directions(information, 1e3 * threshold).size:
        information = np.asarray(
            objective.guide(np.append(np.zeros(len(data.structure.basis)), start[data.structure.extras]))
        )
    mapping = data.units.matrix[own, padded]
    flat = np.abs(mapping @ _flat_directions(information, threshold)) / np.linalg.norm(mapping, axis=1)[:, None]
    if not flat.size:
        return
    places = np.flatnonzero((flat > 1e-3 * flat.max(0)).any(1))
    causes = (
        "Two factors may group the rows alike, a factor may have one row per level, or a slope's variable may not vary "
        "within its groups."
    )
    if places.max() >= len(model.components):
        causes = (
            "An unstructured correlation leaves nothing for a random intercept of its group, two waves give only one "
            "covariance, and two levels that never occur in one group give none."
        )
    involved = [model.parameter_names[own][place] for place in places]
    raise FormulaError(
        f"These variance components cannot be identified separately from the data: {first_few(involved, 10)}. {causes} "
        "Remove a term."
    )
