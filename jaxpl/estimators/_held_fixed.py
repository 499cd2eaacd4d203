"""A warning for a grouping factor that spans PSUs, such as items, if that makes some error too small."""

import numpy as np
from scipy import sparse

from jaxpl._codes import combine, compact, is_nested, n_levels
from jaxpl._errors import DesignWarning, first_few, warn
from jaxpl.design._clustering import cluster_option
from jaxpl.estimators._design_doubts import is_made_of_psus, stage_of_reused_labels
from jaxpl.estimators._standardise import Data

_MUCH_MORE_VARIANCE = 0.5  # Errors then grow by over a fifth.


def _totals(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    return sparse.csc_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1))) @ values


def _omitted_variances(data: Data, factor: int, parameters: np.ndarray) -> np.ndarray:
    """What drawing the levels afresh would add to each coefficient's variance and the mean's, under least squares."""
    weight = data.model.sample.weight[data.matrices.rows]
    weighted = data.x * weight[:, None]
    fixed = data.model.structure.fixed
    to_coefficients = np.linalg.solve(weighted.T @ data.x, data.units.matrix[fixed, fixed].T)
    influence = np.column_stack([weighted @ to_coefficients, weight / weight.sum() * data.units.y_scale])
    columns = data.structure.factor_columns(factor)
    covariance = data.structure.matrix(parameters[data.structure.components])[np.ix_(columns, columns)]
    values, vectors = np.linalg.eigh(covariance)
    levels = data.matrices.groups[factor]
    cells = combine(levels, data.psu)
    omitted = np.zeros(influence.shape[1])
    for loading in (data.matrices.z[:, columns] @ vectors * np.sqrt(np.maximum(values, 0))).T:
        moved = influence * loading[:, None]
        omitted += (_totals(levels, moved) ** 2).sum(0) - (_totals(cells, moved) ** 2).sum(0)
    return omitted


def _affected(data: Data, factor: int, parameters: np.ndarray, variances: np.ndarray) -> list[str]:
    model = data.model
    structure = model.structure
    omitted = _omitted_variances(data, factor, parameters)
    is_affected = omitted[:-1] > _MUCH_MORE_VARIANCE * variances[structure.fixed]
    # What is the same within each level is in doubt even if the factor's variance came out small by chance.
    levels = compact(model.frame.matrices.groups[factor])
    if n_levels(combine(levels, model.sample.psus.of_row[model.frame.matrices.rows])) > 3 * n_levels(levels):
        is_affected |= [np.ptp(column) > 0 and is_nested(levels, column) for column in model.frame.matrices.x.T]
    names = [repr(name) for name, own in zip(model.frame.recipe.fixed_names, is_affected, strict=True) if own]
    has_thresholds = model.response is not None and model.response.outcome == "ordered"
    if has_thresholds and omitted[-1] > _MUCH_MORE_VARIANCE * variances[structure.extras].min():
        names.append("the thresholds")
    return names


def warn_if_levels_are_held_fixed(data: Data, parameters: np.ndarray, variances: np.ndarray) -> None:
    model = data.model
    sample = model.sample
    rows = model.frame.matrices.rows
    for place in model.held_fixed:
        factor = model.frame.recipe.factors[place]
        codes = model.frame.matrices.groups[place]
        if is_made_of_psus(sample, codes, rows) or stage_of_reused_labels(sample, factor.columns, codes, rows):
            continue  # These have had warnings of their own.
        if names := _affected(data, place, parameters, variances):
            advice = f"To treat them as a sample too, give {cluster_option(sample.psus.factor, factor.columns)}."
            advice = "Errors can allow for two factors at most." if sample.crossed else advice
            warn(
                f"The {len(factor.levels):,} levels of {factor.name!r} span PSUs, and the standard errors hold them "
                f"fixed. To generalise to other levels, the errors of {first_few(names)} and of this factor's "
                f"variance may be much too small. {advice}",
                DesignWarning,
            )
