"""Checks that a model is estimable, and warnings about designs that look unintended."""

import numpy as np
from scipy import optimize

from jaxpl._codes import is_nested
from jaxpl._errors import DesignError, DesignWarning, FormulaError, SeparationError, first_few, warn
from jaxpl.core._objective import Objective, Profile, Total
from jaxpl.core._pairs import Pairs
from jaxpl.design._design import SurveyDesign
from jaxpl.formula._frame import ModelFrame
from jaxpl.models._standardise import Standardised


def check_several_psus(design: SurveyDesign, rows: np.ndarray) -> None:
    """One PSU's scores sum to 0 at the optimum, which would make every standard error 0."""
    first = design._stages[0]
    if np.ptp(first.unit[rows]) == 0:
        raise DesignError(
            f"Every row that enters the likelihood is in one PSU ({first.columns.id!r}), so there is no "
            "design-based variance. Check the subset and the missing values."
        )


def warn_if_labels_restart(frame: ModelFrame, design: SurveyDesign) -> None:
    """Warn if a grouping factor is a stage's label, and that label is reused for different units."""
    rows, path = frame.matrices.rows, []
    for stage in design._stages:
        path += [name for name in (stage.columns.stratum, stage.columns.id) if name is not None]
        for factor, codes in zip(frame.recipe.factors, frame.matrices.groups, strict=True):
            if factor.columns == (stage.columns.id,) and not is_nested(codes, stage.unit[rows]):
                warn(
                    f"Some labels of {factor.name!r} span several PSUs or other sampled units, and the model treats "
                    "each label as one group. If the labels restart, group by "
                    f"{':'.join(map(str, path))} instead.",
                    DesignWarning,
                )


def warn_if_dominated(pairs: Pairs, clusters: np.ndarray, name: str) -> None:
    """Warn if a few clusters hold most of the pair weight, taken as the product of the rows' weights."""
    weight = pairs.rows.weight[: len(clusters)]
    totals = np.bincount(clusters, weight) ** 2 - np.bincount(clusters, weight**2)
    count = np.count_nonzero(np.bincount(clusters) > 1)
    few = int(np.clip(count // 10, 1, 3))
    share = np.sort(totals)[-few:].sum() / totals.sum()
    if count >= 5 and share > 0.5:
        warn(
            f"About {share:.0%} of the pair weight is in {few} of the {count:,} {name!r} clusters, which dominate the "
            "estimates and make the standard errors unreliable. Consider cluster_weighting='units'.",
            DesignWarning,
        )


def _flat_directions(information: np.ndarray, threshold: float) -> np.ndarray:
    sizes = np.abs(np.diag(information))
    scales = np.sqrt(np.where(sizes > 1e-24 * sizes.max(), sizes, sizes.max()))
    values, vectors = np.linalg.eigh(information / np.outer(scales, scales))
    return vectors[:, np.abs(values) < threshold] / scales[:, None]


def check_identified(
    objective: Objective, total: Total, start: np.ndarray, data: Standardised, names: list[str], rough: bool
) -> None:
    """Refuse variance components along which the information is flat. `rough` allows for float32."""
    variances, threshold = data.structure.variances, 1e-5 if rough else 1e-12
    if isinstance(objective, Profile):
        kernel, point = objective.kernels.variance_information, objective.point_of(start)
        information = total(kernel, objective.relative(point))
        # Large variances can make it look flat; at 0 only the design matters.
        if _flat_directions(information, 1e3 * threshold).size:
            information = total(kernel, objective.relative(0 * point))
    else:
        information = total(objective.search_kernels[1], start)[variances, variances]
    if not np.isfinite(information).all():
        return
    mapping = data.units.matrix[variances, variances]
    flat = np.abs(mapping @ _flat_directions(information, threshold)) / np.linalg.norm(mapping, axis=1)[:, None]
    if flat.size:
        involved = np.flatnonzero((flat > 1e-3 * flat.max(0)).any(1))
        raise FormulaError(
            f"These variance components cannot be identified separately from the data: "
            f"{first_few([names[variances][i] for i in involved], 10)}. Two factors may group the rows alike, a factor "
            "may have one row per level, or a slope's variable may not vary within its groups. Remove a term."
        )


def check_separation(data: Standardised, family: str) -> None:
    """Look for a direction of β that raises some rows' likelihood for ever and lowers none."""
    x, y = data.matrices.x, data.y
    one_sided = np.ones(len(y), bool) if family == "binomial" else y == 0
    signed = (x * np.where(y > 0, 1, -1)[:, None])[one_sided]
    if not signed.size:
        return
    level = x[~one_sided]
    found = optimize.linprog(
        -signed.sum(0), -signed, np.zeros(len(signed)), level, np.zeros(len(level)), bounds=(-1, 1)
    )
    if found.status != 0 or not (perfect := signed @ found.x > 1e-5).any():
        return
    mapping = data.units.matrix[data.structure.fixed, data.structure.fixed]
    shares = np.abs(mapping @ found.x) / np.linalg.norm(mapping, axis=1)
    names = [
        name for name, share in zip(data.frame.recipe.fixed_names, shares, strict=True) if share > 1e-3 * shares.max()
    ]
    raise SeparationError(
        f"Separation: {first_few(names)} can predict {data.frame.outcome.name!r} perfectly in {perfect.sum():,} rows, "
        "so the estimates are infinite. Remove that predictor, or merge its levels."
    )
