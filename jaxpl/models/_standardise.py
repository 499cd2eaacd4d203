"""Drop redundant columns of X, and standardise the rows that enter the likelihood."""

from typing import NamedTuple

import numpy as np

from jaxpl._errors import CollinearityWarning, FormulaError, first_few, warn
from jaxpl.core._family import GAUSSIAN, Family
from jaxpl.core._scaling import Units, standardiser, triangular_factor
from jaxpl.core._structure import Structure
from jaxpl.formula._frame import Matrices, ModelFrame, Recipe


class Standardised(NamedTuple):
    frame: ModelFrame  # Without the dropped columns.
    structure: Structure
    units: Units
    y: np.ndarray
    matrices: Matrices


def structure_of(recipe: Recipe, family: Family) -> Structure:
    sizes, factors = zip(*((len(term.names), term.factor) for term in recipe.terms), strict=True)
    return Structure(len(recipe.fixed_names), sizes, factors, family.residual_variance, len(family.parameters))


def _with_constant(*columns: np.ndarray) -> np.ndarray:
    """The triangular factor of [1, columns]: it has their geometry, and shows their spread about the mean."""
    return triangular_factor(np.column_stack([np.ones(len(columns[0])), *columns]))[:, 1:]


def _redundant(factor: np.ndarray) -> list[int]:
    """Columns that are combinations of earlier ones, to lme4's tolerance. A large mean does not count."""
    basis, redundant = np.zeros((len(factor), 0)), []
    for index, column in enumerate(factor.T):
        residual = column - basis @ (column @ basis)
        residual -= basis @ (residual @ basis)
        length = np.linalg.norm(residual)
        if length <= max(1e-7 * np.linalg.norm(column[1:]), 1e-13 * np.linalg.norm(column)):
            redundant.append(index)
        else:
            basis = np.column_stack([basis, residual / length])
    return redundant


def _check_random_columns(recipe: Recipe, structure: Structure, z: np.ndarray) -> None:
    for term, columns in zip(recipe.terms, structure.term_columns, strict=True):
        if redundant := _redundant(_with_constant(z[:, columns])):
            raise FormulaError(
                f"The random effect {term.names[redundant[0]]!r} of {recipe.factors[term.factor].name!r} is zero or "
                "a combination of the term's other effects, so its variance cannot be identified. Remove it."
            )


def entering_rows(
    frame: ModelFrame, y: np.ndarray, used: np.ndarray | None, family: Family
) -> tuple[np.ndarray, Matrices]:
    """y and the matrices of the rows in `used`, or of all if that is None. A linear model's offset moves into y."""
    matrices = frame.matrices
    if used is not None:
        matrices, y = matrices.take(used), y[used]
    if family == GAUSSIAN and matrices.offset is not None:
        return y - matrices.offset, matrices._replace(offset=None)
    return y, matrices


def standardise(frame: ModelFrame, y: np.ndarray, used: np.ndarray | None, family: Family) -> Standardised:
    linear, (y, matrices) = family == GAUSSIAN, entering_rows(frame, y, used, family)
    factor, names = _with_constant(matrices.x, y), frame.recipe.fixed_names
    dropped = _redundant(factor)
    if len(names) in dropped:
        dropped.remove(len(names))
        if linear:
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
        frame, matrices = (frame.without_columns(dropped), matrices._replace(x=np.delete(matrices.x, dropped, 1)))
    structure = structure_of(frame.recipe, family)
    _check_random_columns(frame.recipe, structure, matrices.z)
    factor = triangular_factor(np.delete(factor, dropped, 1))
    maps = standardiser(structure, factor, matrices.z, np.float64(len(y)), linear)
    y, x, z = maps.apply(y, matrices.x, matrices.z)
    return Standardised(frame, structure, maps.units(structure), y, matrices._replace(x=x, z=z))
