"""Variances that the data cannot tell apart."""

from collections.abc import Callable

import numpy as np

from jaxpl._arrays import Square
from jaxpl._errors import FormulaError, first_few
from jaxpl.models._data import Data


def _flat_directions(information: np.ndarray, threshold: float) -> np.ndarray:
    sizes = np.abs(np.diag(information))
    scales = np.sqrt(np.where(sizes > 1e-24 * sizes.max(), sizes, sizes.max()))
    values, vectors = np.linalg.eigh(information / np.outer(scales, scales))
    return vectors[:, np.abs(values) < threshold] / scales[:, None]


def check_identified(data: Data, information_at: Callable[[np.ndarray], Square], start: np.ndarray) -> np.ndarray:
    """Refuse variance components along which the search's first information is flat, and else return that."""
    model = data.model
    # A linear model's information is for the parameters after β alone.
    padded, reported = (
        slice(of.n_fixed, of.n_parameters) if model.is_linear else of.variances
        for of in (data.structure, model.structure)
    )
    whole = np.asarray(information_at(start))
    threshold = 1e-5 if model.options.precision == "float32" else 1e-12
    information = whole if model.is_linear else whole[padded, padded]
    if not np.isfinite(information).all():
        return whole
    # Large variances can make it look flat; at 0 only the design matters.
    if model.is_linear and _flat_directions(information, 1e3 * threshold).size:
        information = np.asarray(information_at(np.where(data.structure.is_component, 0, start)))
    mapping = data.units.matrix[reported, padded]
    flat = np.abs(mapping @ _flat_directions(information, threshold)) / np.linalg.norm(mapping, axis=1)[:, None]
    if not flat.size:
        return whole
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
    involved = [model.parameter_names[reported][place] for place in places]
    raise FormulaError(
        f"These variance components cannot be identified separately from the data: {first_few(involved, 10)}. {causes} "
        "Remove a term."
    )
