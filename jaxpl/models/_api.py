"""The functions that fit models."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxpl import _limits
from jaxpl._columns import as_frame
from jaxpl._errors import InputError, check_choice
from jaxpl.core._arrays import in_float64
from jaxpl.core._compile import quiet_blas
from jaxpl.core._family import GAUSSIAN, Family
from jaxpl.core._responses import RESPONSES, Response
from jaxpl.design._design import SurveyDesign
from jaxpl.formula._frame import ModelFrame, group_codes
from jaxpl.formula._syntax import parse
from jaxpl.models._estimator import Estimator
from jaxpl.models._frames import PlausibleValues, model_frames
from jaxpl.models._generalised import Generalised, family_for
from jaxpl.models._options import Options
from jaxpl.models._outcome import read_outcome
from jaxpl.models._pairwise import Pairwise
from jaxpl.models._stagewise import SCALINGS, Stagewise, check_two_levels
from jaxpl.results._fit import Fit
from jaxpl.results._pool import pool


@in_float64
def _fit(estimators: Iterable[Estimator]) -> Fit:
    with quiet_blas():
        fits = [Fit((estimator.estimate(),)) for estimator in estimators]
    return fits[0] if len(fits) == 1 else pool(fits)


def resolve_family(family: str | Family, link: str | None) -> Family | Response:
    if isinstance(family, Family):
        if link is not None:
            raise InputError("link belongs to the built-in families; a Family has its own inverse_link.")
        return family
    check_choice("family", family, list(RESPONSES))
    links = RESPONSES[family]
    check_choice(f"The link for {family!r}", link or next(iter(links)), list(links))
    return links[link or next(iter(links))]


def pairwise_estimator(
    design: SurveyDesign, frame: ModelFrame, family: Family | Response, options: Options
) -> Pairwise:
    if isinstance(family, Family):
        return Pairwise(design, frame, read_outcome(frame.outcome, None), family, options)
    y = read_outcome(frame.outcome, family.family)
    return Generalised(design, frame, y, family_for(family, frame.recipe, options), options)


def stagewise_estimator(design: SurveyDesign, frame: ModelFrame, scaling: str | None, options: Options) -> Stagewise:
    return Stagewise(design, frame, read_outcome(frame.outcome, None), GAUSSIAN, options, scaling)


def lmm(
    formula: str,
    design: SurveyDesign,
    *,
    information: str = "expected",
    plausible_values: PlausibleValues = None,
    pairs: str = "correlated",
    cluster_weighting: str = "pairs",
    relmat: Mapping[str, Any] | None = None,
    precision: str = "float64",
    devices: Any = None,
    compress: bool = True,
    progress: bool | None = None,
    max_pairs: float = _limits.DEFAULT_MAX_PAIRS,
    max_evaluations: int = 200,
) -> Fit:
    """Fit a linear mixed model by maximising Σ ℓ_jk / π_jk over pairs of rows.

    formula: as in lme4, for example `"y ~ x + (1 + x | school)"`.
    information: the sandwich's bread, `"expected"` or `"observed"`.
    plausible_values: `{name in the formula: [columns]}`; fits once per column and pools.
    pairs: `"correlated"` pairs share a group; `"all"` uses every pair, and so every row.
    cluster_weighting: `"units"` makes a cluster count by its size instead of its number of pairs.
    relmat: `{grouping factor: relatedness matrix}`: a labelled DataFrame, `(matrix, labels)`, or a dense or
        sparse matrix in the order of the factor's sorted levels.
    precision: `"float32"` does the pair arithmetic in single precision, and the sums in double.
    devices: `"all"`, a count or a list of JAX devices to share the pairs among.
    compress: False forbids the shortcut for a Z with few distinct rows. The estimates are the same.
    progress: by default shown for long fits when standard error is a terminal.
    max_pairs: more pairs than this are refused before any work.
    """
    options = Options(
        information,
        pairs,
        cluster_weighting,
        relmat,
        precision,
        devices,
        compress,
        progress,
        max_pairs,
        max_evaluations,
    )
    frames = model_frames(formula, design, plausible_values)
    return _fit(pairwise_estimator(design, frame, GAUSSIAN, options) for frame in frames)


def glmm(
    formula: str,
    design: SurveyDesign,
    *,
    family: str | Family,
    link: str | None = None,
    offset: str | None = None,
    nodes: int | None = None,
    information: str | None = None,
    plausible_values: PlausibleValues = None,
    pairs: str = "correlated",
    cluster_weighting: str = "pairs",
    relmat: Mapping[str, Any] | None = None,
    precision: str = "float64",
    devices: Any = None,
    progress: bool | None = None,
    max_pairs: float = _limits.DEFAULT_MAX_PAIRS,
    max_evaluations: int = 200,
) -> Fit:
    """Fit a generalised mixed model by weighted pairwise likelihood. Other arguments are as in `lmm`.

    family: `"binomial"` (link `"logit"` or `"probit"`), `"poisson"`, or your own `jaxpl.Family`.
    offset: a column to add to the linear predictor; `offset(log(n))` in the formula does the same.
    nodes: quadrature nodes per dimension. By default they grow with the estimated variances.
    information: by default `"expected"` where the family has it (binomial), else `"observed"`.
    """
    resolved = resolve_family(family, link)
    has_expected = resolved.expected_loglik is not None if isinstance(resolved, Family) else family == "binomial"
    if information == "expected" and not has_expected:
        raise InputError("This family has no expected information. Use information='observed'.")
    if nodes is not None and isinstance(resolved, Family):
        raise InputError("nodes belongs to the built-in families.")
    information = information or ("expected" if has_expected else "observed")
    options = Options(
        information,
        pairs,
        cluster_weighting,
        relmat,
        precision,
        devices,
        True,
        progress,
        max_pairs,
        max_evaluations,
        nodes,
    )
    frames = model_frames(formula, design, plausible_values, offset)
    return _fit(pairwise_estimator(design, frame, resolved, options) for frame in frames)


def stagewise(
    formula: str,
    design: SurveyDesign,
    *,
    scaling: str,
    information: str = "expected",
    plausible_values: PlausibleValues = None,
    max_evaluations: int = 200,
) -> Fit:
    """Fit a two-level linear model by maximising Σ_i W_i log ∫ Π_j f(y_ij | b)^w_ij φ(b) db.

    scaling: `"none"`; `"size"` or `"effective"`, which scale a cluster's w to sum to its sample size or its
        effective sample size; or `"gk"`, which moves their mean into the cluster's weight.
    """
    check_choice("scaling", scaling, SCALINGS)
    options = Options(information, max_evaluations=max_evaluations)
    frames = model_frames(formula, design, plausible_values)
    return _fit(stagewise_estimator(design, frame, scaling, options) for frame in frames)


def design_of_groups(formula: str, data: Any) -> SurveyDesign:
    """The design of a plain data frame: the model's groups are independent PSUs."""
    frame = as_frame(data, "design")
    bars = parse(formula).bars
    check_two_levels(list({frozenset(bar.group): ":".join(bar.group) for bar in bars}.values()))
    name, (rows, codes) = ":".join(bars[0].group), group_codes(frame, bars[0].group)
    if name not in frame or len(rows) < len(frame):
        # Rows without a group are dropped from the model anyway, so any PSU will do for them.
        name, psu = f"groups of {name}", np.zeros(len(frame), int)
        psu[rows] = codes
        frame[name] = psu
    return SurveyDesign(frame, name)


def naive_ml(
    formula: str,
    design: Any,
    *,
    information: str = "expected",
    plausible_values: PlausibleValues = None,
    max_evaluations: int = 200,
) -> Fit:
    """Fit a two-level linear model by maximum likelihood, ignoring the weights, with sandwich errors.

    design: a `SurveyDesign`, whose strata and PSUs the sandwich uses, or a plain data frame.
    """
    design = design if isinstance(design, SurveyDesign) else design_of_groups(formula, design)
    options = Options(information, max_evaluations=max_evaluations)
    frames = model_frames(formula, design, plausible_values)
    return _fit(stagewise_estimator(design, frame, None, options) for frame in frames)
