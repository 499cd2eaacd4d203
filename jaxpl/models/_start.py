"""Starting values from the unweighted maximum-likelihood fit, which costs O(rows)."""

from typing import NamedTuple

import numpy as np

from jaxpl._codes import compact, n_levels
from jaxpl.core._arrays import Array
from jaxpl.core._family import GAUSSIAN, Family
from jaxpl.core._objective import Profile
from jaxpl.core._optimiser import Settings, Status
from jaxpl.core._runner import SmallRunner, watch_search
from jaxpl.core._stagewise import STAGEWISE, Clusters, summarise
from jaxpl.core._structure import Structure
from jaxpl.models._standardise import Standardised

# With this many clusters the start is already as near as weighting lets it be.
_MOST_CLUSTERS = 4096
_ROUGH = Settings(tolerance=3e-3, max_evaluations=40)


def plain_start(structure: Structure) -> np.ndarray:
    """A third of a unit variance to the random effects, evenly."""
    q = sum(structure.sizes)
    return np.concatenate([np.zeros(structure.n_fixed), np.eye(q)[structure.entries] / (3 * q), [2 / 3]])


def moment_start(clusters: Clusters) -> np.ndarray:
    """σ² from the residuals within clusters, and the rest of the variance to the random effects."""
    start, within = plain_start(clusters.structure), clusters.weight @ clusters.within_count
    if within > 0.1 * clusters.weight.sum():
        sigma2 = np.clip(clusters.within_gram[-1, -1] / within, 1e-6, 0.95)
        start *= 3 * (1 - sigma2)
        start[-1] = sigma2
    return start


class _FactorFit(NamedTuple):
    objective: Profile
    runner: SmallRunner
    start: np.ndarray


def _factor_fit(data: Standardised, residuals: np.ndarray, factor: int) -> _FactorFit:
    """The two-level model of one grouping factor, compiling in the background."""
    whole, group = data.structure, data.matrices.groups[factor]
    sizes = tuple(size for size, owner in zip(whole.sizes, whole.factors, strict=True) if owner == factor)
    structure, step = (
        Structure(whole.n_fixed, sizes, (0,) * len(sizes)),
        -(-n_levels(group) // _MOST_CLUSTERS),
    )
    rows = slice(None) if step == 1 else np.flatnonzero(group % step == group[0] % step)
    group, columns = compact(group[rows]), np.column_stack([data.matrices.x[rows], residuals[rows]])
    z = data.matrices.z[rows][:, whole.factor_columns(factor)]
    clusters, _ = summarise(structure, columns, z, group, np.ones(len(group)), np.ones(n_levels(group)))
    fit = _FactorFit(Profile(structure, STAGEWISE), SmallRunner(clusters), moment_start(clusters))
    for kernel in fit.objective.search_kernels:
        fit.runner.prepare(kernel, fit.start)
    return fit


class UnweightedStart:
    """Each grouping factor's own two-level linear fit, on the family's working response."""

    def __init__(self, data: Standardised, family: Family) -> None:
        self._structure, self._family, matrices = data.structure, family, data.matrices
        self._beta, self._variance, residuals = np.zeros(data.structure.n_fixed), 1.0, data.y
        if family != GAUSSIAN:
            working = np.asarray(family.working_response(data.y)) - (
                0 if matrices.offset is None else matrices.offset
            )
            self._beta = working @ matrices.x / len(working)
            residuals = working - matrices.x @ self._beta
            self._variance = max(float(np.mean(residuals**2)), 1e-12)
            residuals = residuals / np.sqrt(self._variance)
        self._fits = [_factor_fit(data, residuals, factor) for factor in range(data.structure.n_factors)]

    def parameters(self) -> Array:
        structure = self._structure
        components, sigma2 = np.zeros(len(structure.basis)), 1.0
        owners = np.repeat(structure.factors, structure.sizes)[structure.entries[0]]
        for factor, (objective, runner, start) in enumerate(self._fits):
            found, _ = watch_search(objective, runner, start, _ROUGH)
            fitted = found.best.parameters if found.status == Status.CONVERGED else start
            components[owners == factor], sigma2 = (
                fitted[objective.structure.components],
                min(sigma2, fitted[-1]),
            )
        if self._family != GAUSSIAN:  # Other families need not be defined on the boundary.
            components += 0.02 * np.eye(sum(structure.sizes))[structure.entries]
        variances = self._variance * np.append(components, [sigma2] * structure.has_residual)
        return np.concatenate([self._beta, variances, list(self._family.parameters.values())])
