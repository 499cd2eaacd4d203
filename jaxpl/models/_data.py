"""Drop redundant columns of X, and standardise the rows that enter the likelihood."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import linalg

from jaxpl import _tuning
from jaxpl._arrays import pad_rows, round_up
from jaxpl._errors import CollinearityWarning, FormulaError, first_few, warn
from jaxpl._structure import Structure
from jaxpl._units import Units, standardiser, triangular_factor
from jaxpl.design._sample import Psus
from jaxpl.families._response import Observation
from jaxpl.formula._frame import Aliases, Matrices, Recipe
from jaxpl.integrals._integral import Difficulty
from jaxpl.models._model import Model
from jaxpl.pairs._pairing import Pairing

FAR = 6.0  # In standard deviations of the bulk of a slope's covariate.
_FAR_FROM_COLLINEAR = 1e-4


class Capacity(NamedTuple):
    """The least sizes of arrays that otherwise follow the data's, as suits code that is compiled for a whole fit."""

    rows: int = 256
    tiles: int = 8
    blocks: int = 0
    block: int = 0  # Its size, if that is not to follow the groups'.


class Coefficients(NamedTuple):
    """Where one linear predictor's are."""

    predictor: int
    reported: slice
    standardised: slice  # Its padding follows.


@dataclass(frozen=True)
class Data:
    """The rows that enter the likelihood.

    Of several predictors, X and β are those of the one that the integrals know as η. The others' columns are `further`,
    and their coefficients come after the family's parameters.
    """

    model: Model  # Without any dropped columns.
    structure: Structure  # It counts the columns of zeros that pad X.
    units: Units
    y: np.ndarray
    columns: tuple[np.ndarray, ...]
    matrices: Matrices
    raw_z: np.ndarray
    has_far_values: bool  # In Z, whose standardising then follows the bulk of the rows.
    pairing: Pairing | Any  # None in a stagewise fit.
    coefficients: list[Coefficients]
    further: tuple[np.ndarray, ...]
    capacity: Capacity | None  # Without it, arrays have a few fixed shapes, so that the next model has the same.
    row_weights: np.ndarray | Any = None  # Roughly what each row counts for in the likelihood.

    @property
    def n_padded_rows(self) -> int:
        return round_up(len(self.y) + 1, 2048 if self.capacity is None else self.capacity.rows)

    @property
    def x(self) -> np.ndarray:
        """Without its padding."""
        return self.by_predictor[0][1]

    @property
    def by_predictor(self) -> list[tuple[Coefficients, np.ndarray]]:
        """With the columns, again without their padding."""
        padded = zip(self.coefficients, (self.matrices.x, *self.further), strict=True)
        return [(where, x[:, : where.reported.stop - where.reported.start]) for where, x in padded]

    def predictors(self, parameters: np.ndarray) -> np.ndarray:
        """The fixed part of each, in the family's order."""
        found = np.zeros((len(self.y), len(self.coefficients)))
        for where, x in self.by_predictor:
            found[:, where.predictor] = x @ parameters[where.standardised]
        found[:, 0] += 0 if self.matrices.offset is None else self.matrices.offset
        return found

    def at(self, rows: np.ndarray) -> "Data":
        by_row = {"y": self.y, "raw_z": self.raw_z, "columns": self.columns, "further": self.further}
        return replace(self, matrices=self.matrices.take(rows), **jax.tree.map(lambda values: values[rows], by_row))

    @cached_property
    def psu(self) -> np.ndarray:
        return self.model.sample.psus.of_row[self.matrices.rows].astype(np.int32, copy=False)

    @property
    def present(self) -> np.ndarray:
        """The PSUs with a row in the likelihood."""
        return self.model.sample.psus.holding(self.matrices.rows)

    @cached_property
    def limits(self) -> np.ndarray | float:
        """Of the family's ancillary parameters."""
        if self.model.response is None:
            return np.inf
        return pad_rows(np.asarray(self.model.response.limits(self.y)), self.structure.n_extra, np.inf)

    def restored(self, parameters: np.ndarray) -> np.ndarray:
        """In the data's units. Rounding must not leave a variance of 0 slightly negative."""
        structure = self.model.structure
        values = np.array(self.units.restore(parameters)[: structure.n_parameters])
        values[structure.variance_places] = np.abs(values[structure.variance_places])
        return values

    def difficulty(self, parameters: np.ndarray) -> Difficulty:
        """Of the integrals, for a family that is given by a row's density."""
        response = self.model.response
        assert response is not None
        z = self.matrices.z[:: 1 + len(self.y) // _tuning.SUBSAMPLE_ROWS]
        components = parameters[self.structure.components]
        z = z * self.structure.in_predictors[0]
        variances = np.nan_to_num(np.abs((z @ self.structure.matrix(components) * z).sum(1)))
        if (plain := self.model.plain_fit) is None:
            rows = Observation(self.y, self.columns, tuple(parameters[self.structure.extras]))
            return Difficulty(response, variances, response.sharpness(rows))
        sharpness = np.atleast_2d(plain.sharpness)[np.ix_(response.random, response.random)]
        covariance = np.nan_to_num(self.structure.by_factor(components).sum(0))
        return Difficulty(response, variances, sharpness[0, 0], sharpness, covariance)

    def with_psus(self, psus: Psus) -> "Data":
        return replace(self, model=replace(self.model, sample=self.model.sample.with_psus(psus)))

    @property
    def is_small(self) -> bool:
        """Whether accuracy beyond what the estimates need costs next to nothing."""
        return len(self.y) <= _tuning.SMALL_SAMPLE_ROWS


def padded_width(n_fixed: int, is_linear: bool) -> int:
    """One of a few numbers of columns, so that the next model of an analysis finds its kernels compiled.

    A linear model's sums grow with the square of the width, so it gets less padding.
    """
    step = 32 if n_fixed > 128 else 16 if not is_linear else 8 if n_fixed > 16 else 4
    return max(-(-n_fixed // step) * step, step, 8)


def _with_constant(*columns: np.ndarray) -> np.ndarray:
    """The triangular factor of [1, columns]: it has their geometry, and shows their spread about the mean."""
    added = int(not columns[0].shape[1] or (columns[0][:, 0] != 1).any())  # An intercept serves as the 1.
    parts = [
        np.ones((len(columns[0]), added)),
        *(part.reshape(len(part), -1) if part.size else part for part in columns),
    ]
    with np.errstate(all="ignore"):
        gram = np.block([[left.T @ right for right in parts] for left in parts])
        lengths = np.sqrt(np.diag(gram))
        cosines = gram / np.outer(lengths, lengths)
    # Cholesky's way is many times faster than QR, but loses twice the digits.
    if lengths.min() > 1e-100 and np.isfinite(cosines).all() and np.linalg.eigvalsh(cosines)[0] > _FAR_FROM_COLLINEAR:
        return np.linalg.cholesky(gram).T[:, added:]
    return np.asarray(triangular_factor(np.hstack(parts))[:, added:])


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


def _middle(values: np.ndarray) -> float:
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def _bulk_limits(column: np.ndarray) -> tuple[float, float] | None:
    """Of the bulk, if the rows beyond them hold most of Σ z⁴, which is the information at a variance of 0."""
    some = column[:: 1 + len(column) // _tuning.SUBSAMPLE_ROWS]
    centre = _middle(some)
    gaps = np.abs(some - centre)
    if not gaps.any():
        return None
    reach = FAR * 1.5 * _middle(gaps[gaps > 0])
    if max(column.max() - centre, centre - column.min()) <= 1.5 * reach:  # A skewed covariate gets this far.
        return None
    powers = np.square(((column - centre) / reach) ** 2)
    return (centre - reach, centre + reach) if powers[powers > 1].sum() > powers.sum() / 2 else None


def _without_far_values(z: np.ndarray) -> np.ndarray | None:
    """Z with such values drawn in, or None if it has none.

    A far row's variance is the slope's times z², so it can favour a variance near 0 while all other rows favour
    another. The likelihood then has several optima.
    """
    limits = [_bulk_limits(column) for column in z.T]
    if not any(limits):
        return None
    return np.column_stack(
        [column if bulk is None else column.clip(*bulk) for column, bulk in zip(z.T, limits, strict=True)]
    )


def _layout(model: Model, is_padded: bool) -> tuple[list[Coefficients], list[int]]:
    """With the number of columns that each predictor is padded to."""
    spans = list(enumerate(model.frame.recipe.spans))
    spans = model.response.swapped(spans) if model.response else spans
    counts = [span.stop - span.start for _, span in spans]
    widths = (
        [padded_width(counts[0], model.is_linear), *(-(-count // 4) * 4 for count in counts[1:])]
        if is_padded
        else counts
    )
    others = model.structure.n_parameters - model.structure.n_fixed
    starts = [0, *(np.cumsum(widths)[:-1] + others).tolist()]
    places = zip(spans, starts, counts, strict=True)
    return [Coefficients(*span, slice(start, start + count)) for span, start, count in places], widths


def standardise(model: Model, pairing: Pairing | None = None, capacity: Capacity | None = None) -> Data:
    """A linear model's offset moves into y."""
    used = None if pairing is None else pairing.used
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
    spans = frame.recipe.spans
    # As if each predictor had rows of its own.
    factor = linalg.block_diag(
        *(_with_constant(matrices.x[:, span]) for span in spans[:-1]), _with_constant(matrices.x[:, spans[-1]], y)
    )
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
    z_factor = np.sqrt(len(y)) * np.eye(sum(structure.sizes)) if structure.predictors else _with_constant(matrices.z)
    _check_random_columns(frame.recipe, structure, z_factor)

    bulk = _without_far_values(matrices.z)
    if bulk is not None and _has_full_terms(structure, bulk_factor := _with_constant(bulk)):
        z_factor = bulk_factor
    # The factor's first row holds the columns' means, so the rest is that of the centred columns.
    xy_factor = triangular_factor(np.delete(factor[int(has_thresholds) :], dropped, 1))
    maps = standardiser(structure, xy_factor, z_factor, len(y), model.is_linear)
    maps = maps._replace(x_centre=matrices.x.mean(0) if has_thresholds else None)
    coefficients, widths = _layout(model, is_padded=pairing is not None and capacity is None)
    padded = replace(structure, n_fixed=widths[0], n_extra=structure.n_extra + sum(widths[1:]))
    places = np.arange(structure.n_parameters) + padded.n_fixed - structure.n_fixed
    for where in coefficients:
        places[where.reported] = np.r_[where.standardised]
    x, *further = (
        maps.of_x(matrices.x, where.reported, width) for where, width in zip(coefficients, widths, strict=True)
    )
    y = (y - x[:, : structure.n_fixed] @ maps.y_fit) / maps.y_scale if model.is_linear else y
    units = maps.units(structure, padded, places, model.is_linear)
    standardised = matrices._replace(x=x, z=matrices.z @ maps.z_map)
    return Data(
        model,
        padded,
        units,
        y,
        columns,
        standardised,
        matrices.z,
        bulk is not None,
        pairing,
        coefficients,
        tuple(further),
        capacity,
    )
