"""A panel in long form: each row's wave, and the persons whom the stages drew."""

import functools
import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from jaxpl._codes import combine, compact, n_levels, per_level
from jaxpl._columns import column, label_codes, name_rows, numbers, value_labels
from jaxpl._errors import DesignError, DesignWarning, first_few, option, warn
from jaxpl.design._sample import Panel, StageColumns

_SHARE_OF_LABELS_REUSED = 0.1
_SHARE_OF_LABELS_RETURNING = 0.3


def read_wave_weights(frame: pd.DataFrame, name: Hashable) -> np.ndarray:
    """A missing weight is 0: that person had left."""
    weights = numbers(column(frame, name, DesignError), "The wave weight", DesignError)
    if (bad := (weights < 0) | np.isinf(weights)).any():
        raise DesignError(
            f"The wave weight {name!r} is negative or infinite in {name_rows(frame.index, bad)}. For a wave at which "
            "someone was not seen, give 0 or leave it missing."
        )
    if not (weights > 0).any():
        raise DesignError(f"The wave weight {name!r} is 0 or missing in every row.")
    return np.nan_to_num(weights)


def _text_in_order(labels: pd.Series) -> pd.Series:
    """Labels such as w2 and w10, or 2019-03, have an order. Those such as pre and post do not."""
    levels = labels.dropna().unique().tolist()
    digits = [re.findall("[0-9]+", str(level)) for level in levels]
    is_alike = len({re.sub("[0-9]+", "#", str(level)) for level in levels}) == 1
    if not is_alike or not all(len(found) == 1 or (found and len(found[0]) == 4) for found in digits):
        raise DesignError(
            f"The waves in {labels.name!r} are text without a clear order ({first_few(levels)}). Give numbers or "
            "dates, or an ordered pandas category."
        )
    order = sorted(levels, key=lambda level: list(map(int, re.findall("[0-9]+", str(level)))))
    return labels.astype(pd.CategoricalDtype(order))


def _waves(frame: pd.DataFrame, name: Hashable, is_seen: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Each row's wave in order, or -1 if nobody was seen at it; and the waves' names."""
    labels = column(frame, name, DesignError)
    if isinstance(labels.dtype, pd.CategoricalDtype) and not labels.cat.ordered and name not in value_labels(frame):
        is_chosen = not labels.cat.categories.is_monotonic_increasing  # Alphabetical order is pandas' own.
        labels = labels if is_chosen else labels.astype(object).infer_objects()
    if not isinstance(labels.dtype, pd.CategoricalDtype) and pd.api.types.infer_dtype(labels) == "string":
        labels = _text_in_order(labels)
    codes = label_codes(labels)
    if (unknown := is_seen & (codes < 0)).any():
        raise DesignError(f"The wave {name!r} is missing in {name_rows(frame.index, unknown)}, which have a weight.")
    present, examples = np.unique(codes[is_seen], return_index=True)
    names = [str(label).removesuffix(" 00:00:00") for label in labels[is_seen].iloc[examples]]
    return np.where(np.isin(codes, present), np.searchsorted(present, codes), -1).astype(np.int32), names


def _repeats(persons: np.ndarray, wave: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
    both = combine(persons, wave + 1)
    return is_seen & (np.bincount(both, is_seen)[both] > 1)


def _returns(labels: np.ndarray, units: np.ndarray, wave: np.ndarray) -> np.ndarray:
    """For each label, whether it comes back to a unit that it had left, as it does if it stands for several persons."""
    order = np.lexsort((wave, labels))
    stays = np.bincount(labels[order], np.append(True, np.diff(units[order]) != 0))
    return stays > np.bincount(per_level(units, labels), minlength=len(stays))


def _persons(frame: pd.DataFrame, stages: Sequence[StageColumns], wave: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
    """A label is a person, who may move, unless many labels are in two places over the same time, and so restart."""
    name = stages[-1].id
    labels = label_codes(column(frame, name, DesignError))
    if (labels < 0).any():
        raise DesignError(f"The id {name!r} is missing in {name_rows(frame.index, labels < 0)}. Every row needs one.")
    path = [part for stage in stages for part in (stage.stratum, stage.id) if part is not None]
    persons = functools.reduce(combine, [label_codes(column(frame, part, DesignError)) + 1 for part in path])
    shares = (
        np.bincount(labels, _repeats(labels, wave, is_seen)) > 0,
        _returns(labels[is_seen], compact(persons[is_seen]), wave[is_seen]),
    )
    if np.mean(shares[0]) <= _SHARE_OF_LABELS_REUSED and np.mean(shares[1]) <= _SHARE_OF_LABELS_RETURNING:
        persons = labels
    if (twice := _repeats(persons, wave, is_seen)).any():
        raise DesignError(
            f"A wave occurs twice for one person, in {name_rows(frame.index, twice)} ({name} = "
            f"{first_few(frame[name][twice].unique())}). A panel has one row for each person and wave, and the last of "
            f"{option('ids')} is the person."
        )
    return persons


def _as_drawn(frame: pd.DataFrame, stages: Sequence[StageColumns], first_rows: np.ndarray) -> tuple[pd.DataFrame, bool]:
    """The design's columns as they were at each person's first wave, and whether some changed."""
    names = list(dict.fromkeys(name for stage in stages for name in stage if name is not None))
    given = pd.DataFrame({name: column(frame, name, DesignError) for name in names})
    drawn = given.iloc[first_rows].set_axis(frame.index)
    changed = {}
    for name in names:
        codes = label_codes(given[name])
        if (differs := (codes >= 0) & (codes != codes[first_rows])).any():
            changed[name] = len(np.unique(first_rows[differs]))
    if changed:
        counts = ", ".join(f"{name!r} for {count:,}" for name, count in changed.items())
        warn(
            f"Some persons' design columns change between waves ({counts}), as when they change school. The design "
            "takes each person's first wave, when they were drawn. A model's groups follow the data as they are.",
            DesignWarning,
        )
    return drawn, bool(changed)


def _warn_unless_only_leaving(persons: np.ndarray, wave: np.ndarray) -> None:
    """Of the rows that were seen."""
    persons = compact(persons)
    first = np.full(n_levels(persons), wave.max())
    last = np.zeros(n_levels(persons), wave.dtype)
    np.minimum.at(first, persons, wave)
    np.maximum.at(last, persons, wave)
    kinds = {
        "miss a wave and return": np.count_nonzero(np.bincount(persons) <= last - first),
        "enter after the first wave": np.count_nonzero(first),
    }
    if found := [f"{count:,} persons {kind}" for kind, count in kinds.items() if count]:
        warn(
            f"{' and '.join(found)}. Two waves of one person take the later one's weight, which assumes that it is one "
            "over the chance of being seen at that wave and the earlier one. That holds for longitudinal weights, "
            "and not for cross-sectional ones.",
            DesignWarning,
        )


def _check_first_rows_have_weights(
    frame: pd.DataFrame, dates: Hashable, weights: Hashable, persons: np.ndarray, is_seen: np.ndarray
) -> None:
    codes = label_codes(column(frame, dates, DesignError))
    first = np.full(n_levels(persons), codes.max())
    np.minimum.at(first, persons[codes >= 0], codes[codes >= 0])
    if not is_seen[codes == first[persons]].any():
        raise DesignError(
            f"No person's first row in {dates!r} has a weight in {weights!r}, so that whole wave would be left out. "
            "Give those rows the baseline's weight, or drop them."
        )


def read_panel(
    frame: pd.DataFrame, stages: Sequence[StageColumns], waves: Hashable, weight_name: Hashable, weight: np.ndarray
) -> tuple[Panel, pd.DataFrame]:
    """With the frame from which to read the stages."""
    if stages[-1].id is None:
        raise DesignError(f"In a panel the last of {option('ids')} names the person, and cannot be None.")
    is_seen = weight > 0
    wave, names = _waves(frame, waves, is_seen)
    persons = _persons(frame, stages, wave, is_seen)
    in_order = np.lexsort((wave, ~is_seen, persons))
    first_rows = in_order[np.searchsorted(persons[in_order], np.arange(n_levels(persons)))][persons]
    drawn, has_movers = _as_drawn(frame, stages, first_rows)
    most_rows = int(np.bincount(persons, is_seen).max())
    has_own_dates = len(names) > 4 * most_rows  # The values then only put each person's rows in order.
    if has_own_dates:
        _check_first_rows_have_weights(frame, waves, weight_name, persons, is_seen)
    else:
        _warn_unless_only_leaving(persons[is_seen], wave[is_seen])
    panel = Panel(
        columns=(waves, weight_name),
        wave=wave,
        names=tuple(names),
        n_waves=most_rows if has_own_dates else len(names),
        has_stage_weights=len(stages) == 1 or any(stage.has_weight for stage in stages),
        has_movers=has_movers,
    )
    return panel, drawn
