"""The description of a multistage sample."""

import sys
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from jaxpl import _limits
from jaxpl._codes import per_level
from jaxpl._columns import aligned, as_frame, column, label_codes
from jaxpl._errors import DesignError, DesignWarning, InputError, check_choice, first_few, option, warn
from jaxpl.design._description import design_lines
from jaxpl.design._generated import DesignReplicates
from jaxpl.design._panel import read_panel, read_wave_weights
from jaxpl.design._probabilities import checked_joint
from jaxpl.design._sample import LONELY_PSU_RULES, Psus, Sample, SamplingStage, StageColumns
from jaxpl.design._sampling_stages import (
    design_numbers,
    final_weight_option,
    is_final_weight,
    read_stages,
    split_final_weight,
)
from jaxpl.expressions._query import queried_columns, query_rows
from jaxpl.storage._records import stored

StageNames = Hashable | Sequence[Hashable] | None


def _listed(names: StageNames, argument: str, n_stages: int | None = None) -> list[Any]:
    if isinstance(names, pd.Series | pd.DataFrame | np.ndarray):
        raise DesignError(f"{argument} takes column names, not values. Add the values to the data and name them.")
    listed = [] if names is None else list(names) if isinstance(names, list | tuple | pd.Index) else [names]
    if n_stages is not None and len(listed) > n_stages:
        raise DesignError(
            f"{option(argument)} names {len(listed)} columns, but {option('ids')} names only {n_stages}. "
            "Each stage needs an id; that of the last may be None, which means the rows."
        )
    return listed + [None] * ((n_stages or 0) - len(listed))


def _frame_and_ids(data: Any, ids: StageNames) -> tuple[pd.DataFrame, list[Any]]:
    frame, names = as_frame(data), _listed(ids, "ids")
    if not names or not len(frame):
        raise DesignError("A design needs at least one id column and one row of data.")
    if any(name is None for name in names[:-1]):
        raise DesignError(f"Only the last of {option('ids')} may be None, which means the rows.")
    return frame, names


def sample_from(
    frame: pd.DataFrame, stages: list[SamplingStage], weight: np.ndarray, joint: Any, lonely_psu: str
) -> Sample:
    check_choice("lonely_psu", lonely_psu, LONELY_PSU_RULES)
    first, joint = stages[0], checked_joint(joint, len(frame))
    strata = () if first.columns.stratum is None else (first.columns.stratum,)
    psus = Psus(first.unit, first.cell, lonely_psu, (*strata, first.columns.id))
    if psus.lonely.all():
        raise DesignError(
            f"Standard errors need a stratum with at least two PSUs ({first.columns.units!r}), and there is none. "
            f"Check {option('ids')} and {option('strata')}, or merge strata."
        )
    if lonely_psu == "fail" and psus.lonely.any():
        lonely = frame[first.columns.stratum][psus.lonely[first.unit]].unique()
        raise DesignError(
            f"Only one PSU in stratum {first.columns.stratum} = {first_few(lonely)}, so its variance is unknown. Merge "
            f"it with a similar stratum, or set {option('lonely_psu')} to 'adjust', 'average', 'remove' or 'certainty'."
        )
    return Sample(frame, stages, weight, weight > 0, joint, psus)


@stored("design")
class SurveyDesign:
    """How a sample was drawn. Each design argument is a column name or a list of them, first stage first.

    ids: the units drawn at each stage. Labels may restart in each stratum or parent unit. The last may be None,
        which means the rows.
    strata: the strata of the leading stages.
    weights, probs, fpc: each stage's weight, its probability, or the size of the population it drew from.
    conditional: False if each stage's weight or probability includes the earlier stages'. By default it does not, and
        weights that look as if it did are refused.
    joint: `"auto"`, `"hajek"` or `"independent"`; or known pair probabilities, as a matrix or as a function
        of two arrays of row positions.
    lonely_psu: for a stratum with one PSU: `"fail"`, `"remove"`, `"certainty"`, `"adjust"` or `"average"`.
    waves, wave_weights: for a panel in long form, each row's wave and its total longitudinal weight. `ids` then ends
        with the person. Stage weights, those of the baseline, are needed only for groups larger than a person.
    """

    _sample: Sample

    def __init__(
        self,
        data: Any,
        ids: StageNames,
        *,
        strata: StageNames = None,
        weights: StageNames = None,
        probs: StageNames = None,
        fpc: StageNames = None,
        conditional: bool | None = None,
        joint: Any = "auto",
        lonely_psu: str = "fail",
        waves: Hashable | None = None,
        wave_weights: Hashable | None = None,
    ) -> None:
        frame, names = _frame_and_ids(data, ids)
        if weights is not None and probs is not None:
            raise DesignError(f"Give {option('weights')} or {option('probs')}, not both.")
        if not isinstance(conditional, bool | np.bool_ | None):
            raise InputError(f"conditional must be True or False, not {conditional!r}.")
        others = {"strata": strata, "weights": weights, "probs": probs, "fpc": fpc}
        listed = [_listed(value, argument, len(names)) for argument, value in others.items()]
        columns = [StageColumns(*stage) for stage in zip(names, *listed, strict=True)]
        if is_final_weight(frame, columns):
            columns[0] = columns[0]._replace(weight=None, prob=None)
        if (waves is None) != (wave_weights is None):
            raise DesignError(f"A panel needs both {option('waves')} and {option('wave_weights')}.")
        if waves is None:
            sample = sample_from(frame, *read_stages(frame, columns, conditional), joint, lonely_psu)
        elif not isinstance(joint, str):
            raise DesignError(f"Known pair probabilities leave nothing for {option('wave_weights')} to do.")
        else:
            weight = read_wave_weights(frame, wave_weights)
            panel, drawn = read_panel(frame, columns, waves, wave_weights, weight)
            stages = read_stages(drawn, columns, conditional)[0]
            sample = replace(sample_from(frame, stages, weight, joint, lonely_psu), panel=panel)
        vars(self)["_sample"] = sample
        # A person's own stage needs no weight, since the wave weights are totals.
        weighted = [stage.has_weight for stage in columns[: None if waves is None else -1]]
        if any(weighted) and not all(weighted) and isinstance(joint, str):
            warn(
                f"No weight was given for {columns[weighted.index(False)].units!r}, so every such unit is taken to "
                f"have been observed. If the weight that you gave is a final weight, see {final_weight_option()}.",
                DesignWarning,
            )

    @classmethod
    def from_final_weights(
        cls,
        data: Any,
        ids: StageNames,
        weight: Hashable,
        *,
        cluster_share: float | None = None,
        strata: StageNames = None,
        lonely_psu: str = "fail",
    ) -> "SurveyDesign":
        """An approximate design for a survey that publishes only final weights.

        A cluster (a unit of the first id) gets its mean final weight to the power `cluster_share`. A unit of each
        later id gets the mean of what is left, and rows get any rest. Pair probabilities are independent. The default
        estimator seldom depends on the share, and a fit that does asks for it. Then try several from 0 to 1.
        """
        if cluster_share is not None and not (isinstance(cluster_share, Real) and 0 <= float(cluster_share) <= 1):
            raise DesignError(f"{option('cluster_share')} must be a number from 0 to 1, not {cluster_share!r}.")
        frame, names = _frame_and_ids(data, ids)
        final = design_numbers(frame, weight, "The weight")
        first = StageColumns(names[0], _listed(strata, "strata", len(names))[0])
        share = 1.0 if cluster_share is None else float(cluster_share)
        stages = split_final_weight(frame, first, names[1:], final, str(weight), share)
        note = f"An approximation: stage weights are split from final weights with cluster_share={share:g}."
        if cluster_share is None:
            note = "Only a final weight: a fit that depends on its split between the stages will ask for cluster_share."
        sample = sample_from(frame, stages, final, "independent", lonely_psu)
        return design_of(replace(sample, notes=(note,), has_assumed_stages=cluster_share is None), cls)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("A SurveyDesign cannot be changed. Make a new one, or use subset().")

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the data, with the rows outside any subset. A survey's file is read whole for this."""
        source = self._sample.source
        return as_frame(self._sample.with_columns(source.names if source else ()).frame)

    @property
    def weights(self) -> pd.Series:
        """Each row's total sampling weight."""
        return pd.Series(self._sample.weight.copy(), self._sample.frame.index, name="weight")

    @property
    def df(self) -> int:
        """Design degrees of freedom: the domain's PSUs less its strata."""
        return self._sample.df

    def subset(self, mask_or_query: Any) -> "SurveyDesign":
        """A domain, from a boolean mask or a query such as `"age >= 15 & region != 'North'"`.

        A row whose condition is unknown is left out. Probabilities and variances use the whole design.
        """
        mask, sample = mask_or_query, self._sample
        if isinstance(mask, str):
            named = queried_columns(mask, sample.column_names)
            sample = sample.with_columns(name for name in named if name not in (*sample.frame.index.names, "index"))
            caller = sys._getframe(1)
            variables = caller.f_globals | dict(caller.f_locals)
            mask = query_rows(mask, sample.frame, sample.domain, variables, sample.missing_codes).array
        elif isinstance(mask, pd.Series):
            mask = aligned(mask, sample.frame.index, "the subset's mask")
        mask = pd.Series(mask if isinstance(mask, pd.Series | pd.api.extensions.ExtensionArray) else np.ravel(mask))
        if len(mask) != len(sample.frame) or pd.api.types.infer_dtype(mask) != "boolean":
            raise DesignError(f"A subset needs one True or False for each of the {len(sample.frame):,} rows.")
        domain = sample.domain & mask.to_numpy(bool, na_value=False)
        if not domain.any():
            raise DesignError("The subset has no rows.")
        return design_of(replace(sample, domain=domain), type(self))

    def split(self, column: Hashable) -> dict[Any, "SurveyDesign"]:
        """One domain for each level of a column, in the levels' order. Rows where it is missing are in none."""
        return {level: design_of(part, type(self)) for level, part in _parts(self._sample, column).items()}

    def replicates(
        self, method: str, *, n: int | None = None, seed: int | None = None, rho: float | None = None
    ) -> DesignReplicates:
        """Replicate weights: `"jackknife"`, `"bootstrap"` (Rao-Wu, 500 by default), `"brr"` or `"fay"`."""
        return DesignReplicates(self._sample.psus, self.weights, method, n, seed, rho)

    def __repr__(self) -> str:
        head = f"SurveyDesign: {len(self._sample.frame):,} rows, {self.df:,} degrees of freedom"
        return "\n  ".join([head, *design_lines(self._sample)])


def _parts(sample: Sample, name: Hashable) -> Mapping[Any, Sample]:
    sample = sample.with_columns([name])
    labels = column(sample.frame, name, DesignError)
    codes = label_codes(labels)
    if not len(rows := np.flatnonzero(sample.domain & (codes >= 0))):
        raise DesignError(f"{name!r} is missing in every row of the domain.")
    present = np.unique(codes[rows])
    advice = f"Is {name!r} an id? Otherwise take the domains one at a time, each as a subset."
    _limits.check_limit(len(present), _limits.DOMAINS, "Too many domains", advice)
    _limits.check_limit(len(present) * len(codes), _limits.DOMAIN_CELLS, "Too many domains times rows", advice)
    levels = labels.iloc[per_level(codes[rows], rows)[present]].tolist()
    return {
        level: replace(sample, domain=sample.domain & (codes == code), notes=(*sample.notes, f"{name} = {level}"))
        for code, level in zip(present, levels, strict=True)
    }


def design_of(sample: Sample, kind: type[SurveyDesign] = SurveyDesign) -> SurveyDesign:
    design = object.__new__(kind)
    vars(design)["_sample"] = sample
    return design


def sample_of(design: object) -> Sample:
    """The record behind a design."""
    if not isinstance(design, SurveyDesign):
        raise InputError(
            f"design must be a SurveyDesign, not {type(design).__name__}. "
            "Describe the sample first: jaxpl.SurveyDesign(data, ids=..., weights=...)."
        )
    return design._sample
