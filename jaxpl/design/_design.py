"""The description of a multistage sample."""

import copy
import sys
from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from jaxpl._codes import per_level
from jaxpl._columns import aligned, as_frame, column
from jaxpl._errors import DesignError, DesignWarning, InputError, check_choice, first_few, warn
from jaxpl.design._joint import KnownJoint, is_simple_random, known_joint
from jaxpl.design._replicates import DesignReplicates
from jaxpl.design._stages import SamplingStage, StageColumns, design_numbers, is_final_weight, read_stages
from jaxpl.design._variance import LONELY_PSU_RULES, Psus
from jaxpl.expressions._query import query_rows

Columns = Hashable | Sequence[Hashable] | None


def _listed(names: Columns, argument: str, n_stages: int | None = None) -> list[Any]:
    if isinstance(names, pd.Series | pd.DataFrame | np.ndarray):
        raise DesignError(f"{argument} takes column names, not values. Add the values to the data and name them.")
    listed = [] if names is None else list(names) if isinstance(names, list | tuple | pd.Index) else [names]
    if n_stages is not None and len(listed) > n_stages:
        raise DesignError(
            f"{argument} names {len(listed)} columns, but ids names only {n_stages}. "
            "Each stage needs an id, the last stage too."
        )
    return listed + [None] * ((n_stages or 0) - len(listed))


class SurveyDesign:
    """How a sample was drawn. Each design argument is a column name or a list of them, first stage first.

    ids: the units drawn at each stage. Labels may restart in each stratum or parent unit.
    strata: the strata of the leading stages.
    weights, probs, fpc: each stage's weight, its probability, or the size of the population it drew from.
    conditional: False if each stage's weight or probability includes the earlier stages'.
    joint: `"auto"`, `"hajek"` or `"independent"`; or known pair probabilities, as a matrix or as a function
        of two arrays of row positions.
    lonely_psu: for a stratum with one PSU: `"fail"`, `"remove"`, `"certainty"`, `"adjust"` or `"average"`.
    """

    _frame: pd.DataFrame
    _stages: list[SamplingStage]
    _weight: np.ndarray
    _domain: np.ndarray
    _joint: str | KnownJoint
    _psus: Psus
    _note: str | None

    def __init__(
        self,
        data: Any,
        ids: Columns,
        *,
        strata: Columns = None,
        weights: Columns = None,
        probs: Columns = None,
        fpc: Columns = None,
        conditional: bool = True,
        joint: Any = "auto",
        lonely_psu: str = "fail",
    ) -> None:
        frame, names = as_frame(data), _listed(ids, "ids")
        if not names or not len(frame):
            raise DesignError("A design needs at least one id column and one row of data.")
        if weights is not None and probs is not None:
            raise DesignError("Give weights or probs, not both.")
        if not isinstance(conditional, bool | np.bool_):
            raise InputError(f"conditional must be True or False, not {conditional!r}.")
        others = {"strata": strata, "weights": weights, "probs": probs, "fpc": fpc}
        listed = [_listed(value, argument, len(names)) for argument, value in others.items()]
        columns = [StageColumns(*stage) for stage in zip(names, *listed, strict=True)]
        if is_final_weight(frame, columns):
            columns[0] = columns[0]._replace(weight=None, prob=None)
        self._set_up(frame, *read_stages(frame, columns, conditional), joint, lonely_psu)
        weighted = [stage[2:] != (None, None, None) for stage in columns]
        if any(weighted) and not all(weighted) and isinstance(joint, str):
            warn(
                f"No weight was given for {names[weighted.index(False)]!r}, so every such unit is taken to have "
                "been observed. If the weight that you gave is a final weight, see SurveyDesign.from_final_weights.",
                DesignWarning,
            )

    def _set_up(
        self,
        frame: pd.DataFrame,
        stages: list[SamplingStage],
        weight: np.ndarray,
        joint: Any,
        lonely_psu: str,
        note: str | None = None,
    ) -> None:
        check_choice("lonely_psu", lonely_psu, LONELY_PSU_RULES)
        if isinstance(joint, str):
            check_choice("joint", joint, ["auto", "hajek", "independent"])
        else:
            joint = known_joint(joint, len(frame))
        psus = Psus(stages[0].cell, lonely_psu)
        _check_psus(frame, stages[0], psus)
        vars(self).update(
            _frame=frame, _stages=stages, _weight=weight, _domain=weight > 0, _joint=joint, _psus=psus, _note=note
        )

    @classmethod
    def from_final_weights(
        cls,
        data: Any,
        ids: Columns,
        weight: Hashable,
        *,
        cluster_share: float,
        strata: Columns = None,
        lonely_psu: str = "fail",
    ) -> "SurveyDesign":
        """An approximate design for a survey that publishes only final weights.

        A cluster (a unit of the first id) gets its mean final weight to the power `cluster_share`, its rows
        get the rest, and pair probabilities are independent. Try several shares from 0 to 1.
        """
        if not isinstance(cluster_share, Real) or not 0 <= float(cluster_share) <= 1:
            raise DesignError(f"cluster_share must be a number from 0 to 1, not {cluster_share!r}.")
        frame, names = as_frame(data), _listed(ids, "ids")
        if not names or not len(frame):
            raise DesignError("A design needs at least one id column and one row of data.")
        for name in names[1:]:
            column(frame, name, DesignError)
        final = design_numbers(frame, weight, "The weight")
        first = StageColumns(names[0], _listed(strata, "strata", len(names))[0], None, None, None)
        (clusters,), _ = read_stages(frame, [first], True)
        counts = np.bincount(clusters.unit, final > 0)
        shares = (np.bincount(clusters.unit, final) / np.maximum(counts, 1)) ** cluster_share
        rest = np.divide(final, shares[clusters.unit], out=np.zeros(len(final)), where=final > 0)
        rows = np.arange(len(frame), dtype=np.int32)
        stages = [
            SamplingStage(
                first, f"mean {weight} to the power {cluster_share:g}", clusters.unit, clusters.cell, shares, None
            ),
            SamplingStage(StageColumns("rows", *[None] * 4), f"the rest of {weight}", rows, clusters.unit, rest, None),
        ]
        note = f"An approximation: stage weights are split from final weights with cluster_share={cluster_share:g}."
        design = object.__new__(cls)
        design._set_up(frame, stages, final, "independent", lonely_psu, note)
        return design

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("A SurveyDesign cannot be changed. Make a new one, or use subset().")

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the data, with the rows outside any subset."""
        return as_frame(self._frame)

    @property
    def weights(self) -> pd.Series:
        """Each row's total sampling weight."""
        return pd.Series(self._weight.copy(), self._frame.index, name="weight")

    @property
    def df(self) -> int:
        """Design degrees of freedom: PSUs less strata."""
        return self._psus.df

    def subset(self, mask_or_query: Any) -> "SurveyDesign":
        """A domain, from a boolean mask or a pandas query. Probabilities and variances use the whole design."""
        mask = mask_or_query
        if isinstance(mask, str):
            caller = sys._getframe(1)
            mask = query_rows(mask, self._frame, self._domain, caller.f_globals | caller.f_locals).array
        if isinstance(mask, pd.Series):
            mask = aligned(mask, self._frame.index, "the subset's mask")
        mask = pd.Series(mask if isinstance(mask, pd.Series) else np.ravel(mask))
        if len(mask) != len(self._frame) or pd.api.types.infer_dtype(mask) != "boolean":
            raise DesignError(f"A subset needs one True or False for each of the {len(self._frame):,} rows.")
        domain = self._domain & mask.to_numpy(bool, na_value=False)
        if not domain.any():
            raise DesignError("The subset has no rows.")
        subset = copy.copy(self)
        vars(subset)["_domain"] = domain
        return subset

    def replicates(
        self, method: str, *, n: int | None = None, seed: int | None = None, rho: float | None = None
    ) -> DesignReplicates:
        """Replicate weights: `"jackknife"`, `"bootstrap"` (Rao-Wu, 500 by default), `"brr"` or `"fay"`."""
        return DesignReplicates(self._psus, self._stages[0].unit, self.weights, method, n, seed, rho)

    def _psu_labels(self) -> pd.Index:
        first = self._stages[0]
        names = [name for name in (first.columns.stratum, first.columns.id) if name is not None]
        labels = self._frame[names].iloc[per_level(first.unit, np.arange(len(first.unit)))]
        return pd.MultiIndex.from_frame(labels) if len(names) == 2 else pd.Index(labels.iloc[:, 0])

    def _describe(self) -> list[str]:
        lines = []
        for number, stage in enumerate(self._stages, 1):
            strata = (
                ""
                if stage.columns.stratum is None
                else f" in {stage.cell.max() + 1:,} strata ({stage.columns.stratum})"
            )
            lines.append(
                f"Stage {number}: {len(stage.weight):,} {stage.columns.id}{strata}; {stage.source}; "
                f"{self._pair_rule(stage)} pair probabilities"
            )
        if self._psus.lonely.any():
            lines.append(f"Strata with one PSU: {self._psus.lonely.sum()}, lonely_psu={self._psus.lonely_psu!r}")
        if not self._domain.all():
            lines.append(f"Domain: {self._domain.sum():,} of {len(self._domain):,} rows")
        return lines + ([self._note] if self._note else [])

    def _pair_rule(self, stage: SamplingStage) -> str:
        if not isinstance(self._joint, str):
            return "known"
        if self._joint == "independent":
            return "independent"
        return "exact" if self._joint == "auto" and is_simple_random(stage) else "Hájek"

    def __repr__(self) -> str:
        head = f"SurveyDesign: {len(self._frame):,} rows, {self.df:,} degrees of freedom"
        return "\n  ".join([head, *self._describe()])


def _check_psus(frame: pd.DataFrame, first: SamplingStage, psus: Psus) -> None:
    if psus.df < 1:
        raise DesignError(
            f"Standard errors need a stratum with at least two PSUs ({first.columns.id!r}), and there is none. "
            "Check ids and strata, or merge strata."
        )
    if psus.lonely_psu == "fail" and psus.lonely.any():
        strata = frame[first.columns.stratum][psus.lonely[first.unit]].unique()
        raise DesignError(
            f"Only one PSU in stratum {first.columns.stratum} = {first_few(strata)}, so its variance is unknown. "
            "Merge it with a similar stratum, or set lonely_psu to 'adjust', 'average', 'remove' or 'certainty'."
        )
