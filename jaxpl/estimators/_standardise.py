"""Drop redundant columns of X, and standardise the rows that enter the likelihood."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxpl._errors import CollinearityWarning, FormulaError, first_few, warn
from jaxpl._structure import Structure
from jaxpl.core._scaling import Units, standardiser, triangular_factor
from jaxpl.formula._frame import Matrices, Recipe
from jaxpl.results._model import Model

_FEW_ROWS = 3000
_FAR_FROM_COLLINEAR = 1e-4


class Data(NamedTuple):
    """The rows that enter the likelihood."""

    model: Model  # Without any dropped columns.
    structure: Structure
    units: Units
    y: np.ndarray
    trials: np.ndarray | None
    matrices: Matrices
    raw_z: np.ndarray

    @property
    def is_small(self) -> bool:
        """Whether accuracy beyond what the estimates need costs next to nothing."""
        return len(self.y) <= _FEW_ROWS


def _with_constant(*columns: np.ndarray) -> np.ndarray:
    """The triangular factor of [1, columns]: it has their geometry, and shows their spread about the mean."""
    added = int(not columns[0].shape[1] or (columns[0][:, 0] != 1).any())  # An intercept serves as the 1.
    stacked = np.vstack([np.ones((added, len(columns[0]))), *(part.T for part in columns)])
    with np.errstate(all="ignore"):
        gram = stacked @ stacked.T
        lengths = np.sqrt(np.diag(gram))
        cosines = gram / np.outer(lengths, lengths)
    # Cholesky's way is many times faster than QR, but loses twice the digits.
    if lengths.min() > 1e-100 and np.isfinite(cosines).all() and np.linalg.eigvalsh(cosines)[0] > _FAR_FROM_COLLINEAR:
        return np.linalg.cholesky(gram).T[:, added:]
    return np.asarray(triangular_factor(stacked.T)[:, added:])


def _redundant(factor: np.ndarray, after_constant: bool = False) -> list[int]:
    """Columns that are combinations of earlier ones, to lme4's tolerance. A large mean does not count."""
    basis, redundant = np.eye(len(factor), int(after_constant)), []
    for index, column in enumerate(factor.T):
        residual = column - basis @ (column @ basis)
        residual -= basis @ (residual @ basis)
        length = np.linalg.norm(residual)
        if length <= max(1e-7 * np.linalg.norm(column[1:]), 1e-13 * np.linalg.norm(column)):
            redundant.append(index)
        else:
            basis = np.column_stack([basis, residual / length])
    return redundant


def _check_random_columns(recipe: Recipe, structure: Structure, z_factor: np.ndarray) -> None:
    for term, columns in zip(recipe.terms, structure.term_columns, strict=True):
        if redundant := _redundant(z_factor[:, columns]):
            raise FormulaError(
                f"The random effect {term.names[redundant[0]]!r} of {recipe.factors[term.factor].name!r} is zero or "
                "a combination of the term's other effects, so its variance cannot be identified. Remove it."
            )


def standardise(model: Model, used: np.ndarray | None, rescaled: bool = True) -> Data:
    """The rows in `used`, or all if that is None. A linear model's offset moves into y."""
    frame, matrices, y, trials = model.frame, model.frame.matrices, model.y, model.trials
    if used is not None:
        matrices, y, trials = matrices.take(used), y[used], None if trials is None else trials[used]
    if model.is_linear and matrices.offset is not None:
        y, matrices = y - matrices.offset, matrices._replace(offset=None)
    has_thresholds = model.response is not None and model.response.outcome == "ordered"
    factor, names = _with_constant(matrices.x, y), frame.recipe.fixed_names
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
        model, matrices = (
            replace(model, frame=frame.without_columns(dropped)),
            matrices._replace(x=np.delete(matrices.x, dropped, 1)),
        )
    structure, z_factor = model.structure, _with_constant(matrices.z)
    _check_random_columns(frame.recipe, structure, z_factor)
    if not rescaled:
        unchanged = Units(np.eye(structure.n_parameters), np.zeros(structure.n_parameters), np.ones(()))
        return Data(model, structure, unchanged, y, trials, matrices, matrices.z)
    # The factor's first row holds the columns' means, so the rest is that of the centred columns.
    maps = standardiser(
        structure,
        triangular_factor(np.delete(factor[int(has_thresholds) :], dropped, 1)),
        z_factor,
        np.array(len(y)),
        model.is_linear,
    )._replace(x_centre=matrices.x.mean(0) if has_thresholds else None)
    y, x, z = map(np.asarray, maps.apply(y, matrices.x, matrices.z))
    return Data(model, structure, maps.units(structure), y, trials, matrices._replace(x=x, z=z), matrices.z)
