"""Drop redundant columns of X, and standardise the rows that enter the likelihood."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxpl._errors import CollinearityWarning, FormulaError, first_few, warn
from jaxpl._structure import Structure
from jaxpl._tall import cross_products
from jaxpl.core._units import Units
from jaxpl.design._psus import Psus
from jaxpl.estimators._far_values import without_far_values
from jaxpl.estimators._scaling import standardiser, triangular_factor
from jaxpl.formula._frame import Aliases, Matrices, Recipe
from jaxpl.results._model import Model

_FEW_ROWS = 3000
_FAR_FROM_COLLINEAR = 1e-4
_WIDE_VARIANCE = 1.5


@dataclass(frozen=True)
class Data:
    """The rows that enter the likelihood."""

    model: Model  # Without any dropped columns.
    structure: Structure  # It counts the columns of zeros that pad X.
    units: Units
    y: np.ndarray
    columns: tuple[np.ndarray, ...]
    matrices: Matrices
    raw_z: np.ndarray
    has_far_values: bool = False  # In Z, whose standardising then follows the bulk of the rows.

    @property
    def x(self) -> np.ndarray:
        """Without its padding."""
        return self.matrices.x[:, self.model.structure.fixed]

    @cached_property
    def psu(self) -> np.ndarray:
        return self.model.sample.psus.of_row[self.matrices.rows].astype(np.int32, copy=False)

    @cached_property
    def unused(self) -> np.ndarray:
        """1 for the coefficients of the padding."""
        unused = np.zeros(self.structure.n_parameters)
        unused[self.model.structure.n_fixed : self.structure.n_fixed] = 1
        return unused

    @cached_property
    def limits(self) -> np.ndarray | float:
        """Of the family's own parameters."""
        return np.inf if self.model.response is None else np.asarray(self.model.response.limits(self.y))

    def restored(self, parameters: np.ndarray) -> np.ndarray:
        """In the data's units. Rounding must not leave a variance of 0 slightly negative."""
        structure = self.model.structure
        values = np.array(self.units.restore(parameters)[: structure.n_parameters])
        values[structure.variance_places] = np.abs(values[structure.variance_places])
        return values

    def effect_variance(self, parameters: np.ndarray, quantile: float) -> float:
        """Of a row's random effects."""
        z = self.matrices.z[:: 1 + len(self.y) // 5000]
        variances = (z @ self.structure.matrix(parameters[self.structure.components]) * z).sum(1)
        return float(np.nan_to_num(abs(np.quantile(variances, quantile))))

    def has_wide_effects(self, parameters: np.ndarray) -> bool:
        """On a link's scale. With narrower ones, a quadrature that gives the estimates gives the information too."""
        assert self.model.response is not None
        if not self.model.response.is_concave:  # Its higher derivatives may be sharp at any variance.
            return True
        return self.effect_variance(parameters, 0.9) > _WIDE_VARIANCE * self.model.response.unit**2

    def with_psus(self, psus: Psus) -> "Data":
        return replace(self, model=replace(self.model, sample=self.model.sample.with_psus(psus)))

    @property
    def is_small(self) -> bool:
        """Whether accuracy beyond what the estimates need costs next to nothing."""
        return len(self.y) <= _FEW_ROWS


def padded_width(n_fixed: int, is_linear: bool) -> int:
    """One of a few numbers of columns, so that the next model of an analysis finds its kernels compiled.

    A linear model's sums grow with the square of the width, so it gets less padding.
    """
    step = 32 if n_fixed > 128 else 16 if not is_linear else 8 if n_fixed > 16 else 4
    return max(-(-n_fixed // step) * step, step, 8)


def _with_constant(*columns: np.ndarray) -> np.ndarray:
    """The triangular factor of [1, columns]: it has their geometry, and shows their spread about the mean."""
    added = int(not columns[0].shape[1] or (columns[0][:, 0] != 1).any())  # An intercept serves as the 1.
    stacked = np.vstack([np.ones((added, len(columns[0]))), *(part.T for part in columns)])
    with np.errstate(all="ignore"):
        gram = cross_products(stacked.T, stacked.T)
        lengths = np.sqrt(np.diag(gram))
        cosines = gram / np.outer(lengths, lengths)
    # Cholesky's way is many times faster than QR, but loses twice the digits.
    if lengths.min() > 1e-100 and np.isfinite(cosines).all() and np.linalg.eigvalsh(cosines)[0] > _FAR_FROM_COLLINEAR:
        return np.linalg.cholesky(gram).T[:, added:]
    return np.asarray(triangular_factor(stacked.T)[:, added:])


def _redundant(factor: np.ndarray, after_constant: bool = False) -> list[int]:
    """Columns that are combinations of earlier ones, to lme4's tolerance. A large mean does not count."""
    basis = np.eye(len(factor), int(after_constant))
    redundant = []
    for index, column in enumerate(factor.T):
        residual = column - basis @ (column @ basis)
        residual -= basis @ (residual @ basis)
        length = np.linalg.norm(residual)
        if length <= max(1e-7 * np.linalg.norm(column[1:]), 1e-13 * np.linalg.norm(column)):
            redundant.append(index)
        else:
            basis = np.column_stack([basis, residual / length])
    return redundant


def _aliases(factor: np.ndarray, dropped: list[int], n_rows: int, after_constant: bool) -> Aliases:
    columns = np.column_stack(
        [np.eye(len(factor), 1) * np.sqrt(n_rows) * after_constant, np.delete(factor, dropped, 1)]
    )
    lengths = np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    sizes = np.linalg.norm(factor[:, dropped], axis=0)
    parts = np.linalg.lstsq(columns / lengths, factor[:, dropped])[0]
    parts[(np.abs(parts) < 1e-9 * sizes) | ~np.reshape(columns.any(0), (-1, 1))] = 0
    return Aliases(parts / lengths[:, None], sizes / np.sqrt(n_rows))


def _check_random_columns(recipe: Recipe, structure: Structure, z_factor: np.ndarray) -> None:
    for term, columns in zip(recipe.terms, structure.term_columns, strict=True):
        if redundant := _redundant(z_factor[:, columns]):
            raise FormulaError(
                f"The random effect {term.names[redundant[0]]!r} of {recipe.factors[term.factor].name!r} is zero or "
                "a combination of the term's other effects, so its variance cannot be identified. Remove it."
            )


def _has_full_terms(structure: Structure, z_factor: np.ndarray) -> bool:
    return not any(_redundant(z_factor[:, columns]) for columns in structure.term_columns)


def standardise(model: Model, used: np.ndarray | None, is_padded: bool = False) -> Data:
    """The rows in `used`, or all if that is None. A linear model's offset moves into y."""
    frame = model.frame
    matrices = frame.matrices
    y = model.y
    columns = model.row_columns
    if used is not None:
        matrices = matrices.take(used)
        y = y[used]
        columns = tuple(values[used] for values in columns)
    if model.is_linear and matrices.offset is not None:
        y = y - matrices.offset
        matrices = matrices._replace(offset=None)
    has_thresholds = model.response is not None and model.response.outcome == "ordered"
    factor = _with_constant(matrices.x, y)
    names = frame.recipe.fixed_names
    dropped = _redundant(factor, has_thresholds)
    if len(names) in dropped:
        dropped.remove(len(names))
        if model.is_linear:
            raise FormulaError(
                f"The fixed effects give {frame.outcome.name!r} exactly in the {len(y):,} rows that enter the "
                "likelihood, so there is no variance to estimate."
            )
    if dropped:
        warn(
            f"Dropped the fixed-effect columns {first_few([repr(names[i]) for i in dropped], 10)}: in the rows that "
            "enter the likelihood they are empty, or collinear with earlier columns.",
            CollinearityWarning,
        )
        model = replace(
            model, frame=frame.without_columns(dropped, _aliases(factor[:, :-1], dropped, len(y), has_thresholds))
        )
        matrices = matrices._replace(x=np.delete(matrices.x, dropped, 1))
    structure = model.structure
    z_factor = _with_constant(matrices.z)
    _check_random_columns(frame.recipe, structure, z_factor)

    bulk = without_far_values(matrices.z)
    if bulk is not None and _has_full_terms(structure, bulk_factor := _with_constant(bulk)):
        z_factor = bulk_factor
    # The factor's first row holds the columns' means, so the rest is that of the centred columns.
    xy_factor = triangular_factor(np.delete(factor[int(has_thresholds) :], dropped, 1))
    maps = standardiser(structure, xy_factor, z_factor, len(y), model.is_linear)
    maps = maps._replace(x_centre=matrices.x.mean(0) if has_thresholds else None)
    width = padded_width(structure.n_fixed, model.is_linear) if is_padded else structure.n_fixed
    y, x, z = maps.apply(y, matrices.x, matrices.z, width - structure.n_fixed)
    units = maps.units(structure, width - structure.n_fixed, model.is_linear)
    padded = replace(structure, n_fixed=width)
    return Data(model, padded, units, y, columns, matrices._replace(x=x, z=z), matrices.z, bulk is not None)
