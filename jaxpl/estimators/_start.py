"""Starting values from least squares, which costs O(rows) and no compilation."""

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import linalg

from jaxpl import _tuning
from jaxpl._arrays import Square, Vector
from jaxpl._codes import combine, compact, count_pairs, n_levels
from jaxpl.families._family import Family
from jaxpl.families._response import Observation, Response
from jaxpl.models._data import FAR, Data
from jaxpl.models._model import PlainFit

_USUAL_VARIANCES = (0.03, 1.5)  # On a link's scale.
_POWERS_OF_REACH = (0, 0.5, 1)


class ProductRegression:
    """Least squares on some rows' products r_j r_k, whose means are linear in the variance components.

    The last coefficient is the residual variance. Components of related levels are left at 0.
    """

    def __init__(self, data: Data, rows: np.ndarray) -> None:
        structure = self._structure = data.structure
        related = data.model.options.relmat or {}
        self._factors = [factor for factor, name in enumerate(data.model.random_factors) if name not in related]
        self._groups = [compact(codes[rows]) for codes in data.matrices.groups]
        z = self._z = data.matrices.z[rows]
        # A row that is far out has a large variance too.
        self._alone = np.sqrt(np.abs(data.row_weights[rows])) / (1 + (z * z).sum(1))
        partners = np.max([np.bincount(codes)[codes] for codes in self._groups], 0) - 1
        self._in_pairs = self._alone / np.sqrt(np.maximum(partners, 1))
        features = structure.covariance_features(z, z) * np.isin(structure.owners, self._factors)
        self._features = np.column_stack([features, np.ones(len(z))]) * self._alone[:, None]

    def _basis(self, factor: int) -> np.ndarray:
        columns = self._structure.factor_columns(factor)
        return self._structure.basis[:, columns][:, :, columns].reshape(len(self._structure.basis), -1)

    def _over_pairs(self, values: np.ndarray, cells: np.ndarray, kept: np.ndarray) -> np.ndarray:
        """Σ w_jk values_j values_k' within cells: a product of two sums over rows, less the rows with themselves."""
        cells = cells[kept]
        values = values[kept].T * (self._in_pairs[kept] * (np.bincount(cells)[cells] > 1))
        sums = np.array([np.bincount(cells, each) for each in values])
        return sums @ sums.T - values @ values.T

    def information(self, kept: np.ndarray, has_residual: bool) -> np.ndarray:
        """Of the rows that are kept."""
        found = np.zeros((len(self._structure.basis),) * 2)
        for first, second in itertools.combinations_with_replacement(self._factors, 2):
            left, right = (self._z[:, self._structure.factor_columns(factor)] for factor in (first, second))
            products = (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)
            crossed = self._over_pairs(products, combine(self._groups[first], self._groups[second]), kept)
            crossed = crossed.reshape((left.shape[1], right.shape[1]) * 2).swapaxes(1, 2)
            block = self._basis(first) @ crossed.reshape(left.shape[1] ** 2, -1) @ self._basis(second).T
            found += block if first == second else block + block.T
        return np.pad(found, (0, 1)) + self._features[kept].T @ self._features[kept] if has_residual else found

    def estimates(self, residuals: np.ndarray) -> np.ndarray:
        every = np.ones(len(residuals), bool)
        products = self._alone * residuals**2 @ self._features
        for factor in self._factors:
            loaded = self._z[:, self._structure.factor_columns(factor)] * residuals[:, None]
            products[:-1] += self._basis(factor) @ self._over_pairs(loaded, self._groups[factor], every).ravel()
        return np.linalg.lstsq(self.information(every, True), products)[0]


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
        extras: Vector | list[float] = list(family.parameters.values())
    elif data.model.plain_fit is not None:
        extras = data.model.plain_fit.ancillary
    else:
        shift, extras = family.start_given(data.y, sigma2)
        beta = beta + shift * data.matrices.x.mean(0)
    extras = extras if data.model.residuals is None else list(data.model.residuals.starts)
    return np.concatenate([beta, components, [sigma2] * data.structure.has_residual, extras])


def _rough_start(data: Data) -> np.ndarray:
    """A quarter of the working residuals' variance goes to the random effects, evenly."""
    beta, residuals = _working_residuals(data)
    variance = np.mean(residuals**2)
    components = variance / 4 * data.structure.on_diagonal / max(sum(data.structure.sizes), 1)
    return _with_variances(data, beta, components, 0.75 * variance)


def _attenuation(data: Data, unexplained: float) -> float:
    """Least squares shrinks a binary outcome's effects by the share of its variance that nothing explains."""
    if data.model.response is None or data.model.response.outcome != "binary":
        return 1.0
    plain = data.model.plain_fit
    total = np.var(_working_response(data) if plain is None else plain.working - plain.eta)
    return float(np.clip(unexplained / total, 0.5, 1))


def _subsample(data: Data) -> np.ndarray:
    """Whole groups if there are many, and runs of rows within those, so that the smallest groups keep their pairs."""
    outermost = min(data.matrices.groups, key=n_levels)
    step = max(len(data.y) // _tuning.SUBSAMPLE_ROWS, 1)
    by_group = int(np.clip(n_levels(outermost) // 512, 1, step))
    rows = np.flatnonzero(outermost % by_group == outermost[0] % by_group)
    return rows[np.arange(len(rows)) // 32 % (step // by_group) == 0]


def _clipped(matrix: Square, least: float, most: float) -> np.ndarray:
    """No variance starts at 0, where a family need not be defined, or where a related factor was left."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * values.clip(least, most) @ vectors.T


def _from_products(data: Data, residuals: np.ndarray) -> tuple[np.ndarray, float]:
    """The components and the residual variance."""
    structure = data.structure
    variance = max(float(np.mean(residuals**2)), 1e-12)
    if not structure.sizes:
        return np.zeros(0), variance
    rows = _subsample(data)
    *components, sigma2 = ProductRegression(data, rows).estimates(residuals[rows])
    matrix = _clipped(structure.matrix(np.array(components)), 0.02 * variance, 2 * variance)
    return matrix[structure.entries], np.clip(sigma2, 0.02 * variance, variance)


def _of_intercepts(data: Data, residuals: np.ndarray) -> np.ndarray:
    """For those of several predictors: each factor takes an even share of the mean product in its pairs."""
    structure = data.structure
    blocks = []
    for factor, columns in zip(structure.factors, structure.term_columns, strict=True):
        codes = data.matrices.groups[factor]
        values = residuals[:, structure.predictors[columns]]
        sums = np.column_stack([np.bincount(codes, each) for each in values.T])
        products = (sums.T @ sums - values.T @ values) / max(2 * count_pairs(codes), 1)
        blocks.append(_clipped(products / structure.n_factors, *_USUAL_VARIANCES))
    return linalg.block_diag(*blocks)[structure.entries]


def _with_several_predictors(data: Data, plain: PlainFit, response: Response) -> np.ndarray:
    structure = data.structure
    rows = np.searchsorted(data.model.frame.matrices.rows, data.matrices.rows)
    start = np.zeros(structure.n_parameters)
    fitted = plain.eta[rows] - data.predictors(start)
    for where, x in data.by_predictor:
        start[where.standardised] = fitted[:, where.predictor] @ x / len(x)
    start[structure.extras][: len(plain.ancillary)] = plain.ancillary
    residuals = (plain.working - plain.eta)[rows][:, response.random]
    start[structure.components] = (
        _of_intercepts(data, residuals) if structure.predictors else _from_products(data, residuals[:, 0])[0]
    )
    return start


def first_start(data: Data) -> np.ndarray:
    """With the variances from the products of the working residuals."""
    model = data.model
    if model.response and model.response.predictors and model.plain_fit:
        return _with_several_predictors(data, model.plain_fit, model.response)
    if data.model.residuals is not None:  # The products would credit the random effects with their correlation.
        return _rough_start(data)
    beta, residuals = _working_residuals(data)
    components, sigma2 = _from_products(data, residuals)
    shrunk = _attenuation(data, sigma2)
    return _with_variances(data, beta / shrunk, components / shrunk**2, sigma2)


def other_starts(data: Data) -> Iterator[np.ndarray]:
    """If Z has far values: with slope variances that suit the bulk of the rows, the farthest row, and those between.

    For an ar1 with long lags: with the other sign.
    """
    if data.model.residuals is not None and data.model.residuals.has_long_lags:
        for sign in (1, -1):  # A search that goes on from an earlier one may be on either side.
            start = _rough_start(data)
            start[-1] *= sign
            yield start
    if not data.has_far_values:
        return
    structure = data.structure
    reach = np.abs(data.matrices.z).max(0)
    rows, columns = structure.entries
    for power in _POWERS_OF_REACH:
        scales = np.where(reach > FAR / 2, reach**-power, 1)
        start = first_start(data) if data.further else _rough_start(data)
        start[structure.components] *= scales[rows] * scales[columns]
        yield start
