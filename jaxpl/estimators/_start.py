"""Starting values from the unweighted fit, which costs O(rows) and no compilation."""

from collections.abc import Iterator

import numpy as np

from jaxpl._arrays import Vector
from jaxpl._codes import compact, is_nested, n_levels
from jaxpl._structure import Structure
from jaxpl._tall import cross_products
from jaxpl.estimators._far_values import FAR
from jaxpl.estimators._standardise import Data
from jaxpl.families._family import Family
from jaxpl.families._response import Observation
from jaxpl.sums._clusters import Clusters, summarise

# With this many clusters the start is already as near as weighting lets it be.
_MOST_CLUSTERS = 4096
_MOST_STEPS = 8
_POWERS_OF_REACH = (0, 0.5, 1)


def least_squares_fit(clusters: Clusters) -> np.ndarray:
    """Nearly the two-level maximum-likelihood fit, by iterative generalised least squares (Goldstein 1986)."""
    structure = clusters.structure
    weight = clusters.weight
    columns = np.asarray(clusters.between)
    _, q, width = columns.shape
    within_count = clusters.weight @ clusters.within_count
    # ∂Σ/∂(components, σ²) for the between observations of each cluster.
    products = np.einsum("gia,gjb->gijab", clusters.root, clusters.root).reshape(-1, q * q)
    features = (products @ structure.basis.reshape(-1, q * q).T).reshape(len(weight), q, q, -1)
    features = np.concatenate([features, np.broadcast_to(np.eye(q)[..., None], (len(weight), q, q, 1))], -1)
    sigma2 = np.clip(clusters.within_gram[-1, -1] / within_count, 1e-6, 0.9) if within_count > 0 else 0.5
    variances = np.append((1 - sigma2) / q * np.eye(q)[structure.entries], sigma2)
    for _ in range(_MOST_STEPS):
        precision = np.linalg.inv(features @ variances)
        sigma2 = variances[-1]
        solved = precision @ columns
        between = cross_products(columns.reshape(-1, width), solved.reshape(-1, width), np.repeat(weight, q))
        gram = between + clusters.within_gram / sigma2
        contrast = np.append(-np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1])[0], 1)
        residuals = solved @ contrast
        scaled = (precision @ features.reshape(len(weight), q, -1)).reshape(features.shape)
        information = np.tensordot(scaled * weight[:, None, None, None], scaled, ((0, 1, 2), (0, 2, 1)))
        squares = np.tensordot(weight[:, None, None] * residuals[:, :, None] * residuals[:, None, :], features, 3)
        information[-1, -1] += within_count / sigma2**2
        squares[-1] += contrast @ clusters.within_gram @ contrast / sigma2**2
        previous = variances
        variances = _feasible(structure, np.linalg.lstsq(information, squares)[0], sigma2)
        if np.abs(variances - previous).max() < 0.01 * variances[-1]:
            break
    return np.concatenate([-contrast[:-1], variances])


def _feasible(structure: Structure, variances: np.ndarray, previous_sigma2: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(structure.matrix(variances[:-1]))
    sigma2 = max(variances[-1], previous_sigma2 / 3, 1e-6 * values.max())
    return np.append((vectors * np.maximum(values, 0) @ vectors.T)[structure.entries], sigma2)


def _working_response(data: Data) -> np.ndarray:
    model = data.model
    if model.plain_fit is not None:
        return model.plain_fit.working[np.searchsorted(model.frame.matrices.rows, data.matrices.rows)]
    if isinstance(model.family, Family):
        return np.asarray(model.family.working_response(data.y))
    return np.asarray(model.family.working_response(Observation(data.y, data.columns)))


def _working_residuals(data: Data) -> tuple[np.ndarray, np.ndarray]:
    """Least squares of the working response on the standardised X: β, and the residuals."""
    working = _working_response(data)
    if data.model.is_linear:  # Its outcome is a residual already.
        return np.zeros(data.structure.n_fixed), working
    if data.matrices.offset is not None:
        working = working - data.matrices.offset
    fitted = working
    if (plain := data.model.plain_fit) is not None:  # Its own β is better than that of the working response.
        fitted = (
            working - (plain.working - plain.eta)[np.searchsorted(data.model.frame.matrices.rows, data.matrices.rows)]
        )
    beta = fitted @ data.matrices.x / len(working)
    return beta, working - data.matrices.x @ beta


def _with_variances(data: Data, beta: np.ndarray, components: np.ndarray, sigma2: float) -> np.ndarray:
    family = data.model.family
    if isinstance(family, Family):
        own: Vector | list[float] = list(family.parameters.values())
    elif data.model.plain_fit is not None:
        own = data.model.plain_fit.own
    else:
        shift, own = family.start_given(data.y, sigma2)
        beta = beta + shift * data.matrices.x.mean(0)
    own = own if data.model.residuals is None else list(data.model.residuals.starts)
    return np.concatenate([beta, components, [sigma2] * data.structure.has_residual, own])


def rough_start(data: Data) -> np.ndarray:
    """A quarter of the working residuals' variance goes to the random effects, evenly."""
    beta, residuals = _working_residuals(data)
    variance = np.mean(residuals**2)
    components = variance / 4 * data.structure.on_diagonal / max(sum(data.structure.sizes), 1)
    return _with_variances(data, beta, components, 0.75 * variance)


def _factor_fit(data: Data, residuals: np.ndarray, factor: int) -> np.ndarray:
    """The components and σ² of one grouping factor's own two-level model."""
    whole = data.model.structure
    group = data.matrices.groups[factor]
    sizes = tuple(size for size, owner in zip(whole.sizes, whole.factors, strict=True) if owner == factor)
    structure = Structure(whole.n_fixed, sizes, (0,) * len(sizes))
    step = -(-n_levels(group) // _MOST_CLUSTERS)
    chosen = slice(None) if step == 1 else np.flatnonzero(group % step == group[0] % step)
    group = compact(group[chosen])
    columns = np.column_stack([data.x[chosen], residuals[chosen]])
    z = data.matrices.z[chosen][:, whole.factor_columns(factor)]
    clusters = summarise(structure, columns, z, group, np.ones(len(group)), np.ones(n_levels(group)))
    return least_squares_fit(clusters)[structure.variances]


def _attenuation(data: Data, unexplained: float) -> float:
    """Least squares shrinks a binary outcome's effects by the share of its variance that nothing explains."""
    if data.model.response is None or data.model.response.outcome != "binary":
        return 1.0
    plain = data.model.plain_fit
    total = np.var(_working_response(data) if plain is None else plain.working - plain.eta)
    return float(np.clip(unexplained / total, 0.5, 1))


def _within(structure: Structure, fits: list[np.ndarray], inner: int, outer: int) -> tuple[float, float]:
    """The share of its own fit's variances that a nested factor keeps, and σ².

    A fit of classes alone credits them with their schools' variance too, and σ² with the terms that only schools have.
    """
    *components, outer_sigma2 = fits[outer]
    variances = np.array(components)[structure.on_diagonal[structure.owners == outer]]
    own_sigma2 = fits[inner][-1]
    sigma2 = max(own_sigma2 - variances[len(structure.factor_columns(inner)) :].sum(), own_sigma2 / 2)
    return float(np.clip((outer_sigma2 - sigma2) / max(1 - own_sigma2, 1e-6), 0.1, 1)), sigma2


def unweighted_start(data: Data) -> np.ndarray:
    """With variances from each grouping factor's two-level linear fit to the working residuals."""
    structure = data.structure
    groups = data.matrices.groups
    beta, residuals = _working_residuals(data)
    scale = max(float(np.mean(residuals**2)), 1e-12)
    fits = [_factor_fit(data, residuals / np.sqrt(scale), factor) for factor in range(structure.n_factors)]
    components = np.zeros(len(structure.basis))
    sigma2 = scale
    for factor, own in enumerate(fits):
        outers = [other for other, codes in enumerate(groups) if other != factor and is_nested(groups[factor], codes)]
        share, unexplained = min((_within(structure, fits, factor, outer) for outer in outers), default=(1, own[-1]))
        components[structure.owners == factor] = own[:-1] * share
        sigma2 = min(sigma2, scale * unexplained)
    if not data.model.is_linear:  # Other families need not be defined on the boundary.
        components += 0.02 * structure.on_diagonal
    shrunk = _attenuation(data, sigma2)
    return _with_variances(data, beta / shrunk, scale * components / shrunk**2, sigma2)


def other_starts(data: Data) -> Iterator[np.ndarray]:
    """If Z has far values: with slope variances that suit the bulk of the rows, the farthest row, and those between.

    For an ar1 with long lags: with the other sign.
    """
    if data.model.residuals is not None and data.model.residuals.has_long_lags:
        for sign in (1, -1):  # A search that goes on from an earlier one may be on either side.
            start = rough_start(data)
            start[-1] *= sign
            yield start
    if not data.has_far_values:
        return
    structure = data.structure
    reach = np.abs(data.matrices.z).max(0)
    rows, columns = structure.entries
    for power in _POWERS_OF_REACH:
        scales = np.where(reach > FAR / 2, reach**-power, 1)
        start = rough_start(data)
        start[structure.components] *= scales[rows] * scales[columns]
        yield start
