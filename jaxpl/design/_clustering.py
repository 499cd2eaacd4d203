"""Other independent units than the PSUs: clusters of them, or crossed factors."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace

import numpy as np

from jaxpl import _limits
from jaxpl._codes import combine, combine_known, compact, is_nested, n_levels, per_level
from jaxpl._columns import column, label_codes, name_rows
from jaxpl._errors import DesignError, DesignWarning, either, first_few, option, warn
from jaxpl.design._sample import Psus, Sample

_FactorColumns = tuple[Hashable, ...]  # The columns whose combinations are its levels.
_FEW_UNITS = 10


def cluster_option(*factors: _FactorColumns) -> str:
    names = [":".join(map(str, factor)) for factor in factors]
    return either(f"cluster={names if len(names) > 1 else names[0]!r}", f"--cluster {','.join(names)}")


def _factor(sample: Sample, given: object) -> _FactorColumns:
    if isinstance(given, list | tuple):
        return tuple(given)
    return tuple(given.split(":")) if isinstance(given, str) and given not in sample.column_names else (given,)


def _codes(sample: Sample, factor: _FactorColumns) -> np.ndarray:
    """-1 where a label is missing."""
    return combine_known([label_codes(column(sample.frame, name, DesignError)) for name in factor])


def _holds_whole_psus(sample: Sample, codes: np.ndarray) -> bool:
    return codes.min() >= 0 and is_nested(sample.psus.of_row, codes)


def _check_known(sample: Sample, factor: _FactorColumns, is_missing: np.ndarray) -> None:
    if is_missing.any():
        rows = name_rows(sample.frame.index, is_missing)
        raise DesignError(f"{cluster_option(factor)} is missing in {rows}. Every row needs one.")


def _units(sample: Sample, factor: _FactorColumns, codes: np.ndarray, rows: np.ndarray) -> Psus:
    """A row without a label is outside the model, and adds nothing to the unit that it is put in."""
    psus = sample.psus
    if codes.min() >= 0 and n_levels(codes) == len(psus) and is_nested(psus.of_row, codes):
        return psus
    stand_ins = np.where(codes >= 0, np.arange(len(codes)), rows[0])
    codes, stratum = codes[stand_ins], psus.stratum[psus.of_row[stand_ins]]
    # Strata still apply if each holds several whole units.
    if not is_nested(codes, stratum) or np.bincount(compact(per_level(codes, stratum))).min() < 2:
        stratum = np.zeros_like(stratum)
    codes = combine(stratum, codes)
    return Psus(codes, compact(per_level(codes, stratum)), "fail", factor)


def _with_units(sample: Sample, first: Psus, others: Sequence[_FactorColumns], rows: np.ndarray) -> Sample:
    """Each further factor adds its levels, and their cells with every set of units before it."""
    advice = f"Name those that are to count as samples, with {option('cluster')}."
    _limits.check_limit(1 + len(others), _limits.CROSSED_UNITS, "Too many crossed factors for the errors", advice)
    partitions = [first]
    for factor in others:
        codes = _codes(sample, factor)
        if n_levels(compact(codes[rows])) == 2 and not is_nested(sample.psus.of_row[rows], codes[rows]):
            raise DesignError(
                f"{':'.join(map(str, factor))!r} has two levels, which are crossed with the PSUs. The errors can count "
                "three or more as a sample. Make it a fixed effect, or hold it fixed with "
                f"{cluster_option(first.factor)}."
            )
        cells = [(psus.columns + factor, combine_known([psus.of_row, codes])) for psus in partitions]
        partitions += [_units(sample, *pair, rows) for pair in [(factor, codes), *cells]]
    return replace(sample, psus=first, crossed=tuple(partitions[1:]))


def with_model_factors(
    sample: Sample, factors: Sequence[_FactorColumns], groups: Sequence[np.ndarray], rows: np.ndarray
) -> Sample:
    """The sample with the units that a model calls independent: whatever no other factor, and no PSU, holds whole."""
    psu = sample.psus.of_row[rows]
    outermost: dict[_FactorColumns, np.ndarray] = {}
    for factor, codes in sorted(zip(factors, groups, strict=True), key=lambda pair: n_levels(pair[1])):
        if n_levels(codes) > 1 and not any(is_nested(codes, other) for other in (psu, *outermost.values())):
            outermost[factor] = codes
    if not outermost:
        return sample
    holder = next((factor for factor, codes in outermost.items() if is_nested(psu, codes)), None)
    first = sample.psus if holder is None else _units(sample, holder, _codes(sample, holder), rows)
    if holder is not None and (count := n_levels(outermost[holder])) < _FEW_UNITS:
        warn(
            f"The errors rest on the {count} levels of {':'.join(map(str, holder))!r}, which the model takes for a "
            "sample, and not on the PSUs within them. If they are all that there are, make them a fixed effect, or "
            f"hold them fixed with {cluster_option(sample.psus.factor)}.",
            DesignWarning,
        )
    return _with_units(sample, first, [factor for factor in outermost if factor != holder], rows)


def _one_way(sample: Sample, factor: _FactorColumns, rows: np.ndarray) -> Sample:
    psus = sample.psus
    codes = _codes(sample, factor)
    _check_known(sample, factor, codes < 0)
    if not is_nested(psus.of_row, codes):
        split = per_level(psus.of_row, codes)[psus.of_row] != codes
        raise DesignError(
            f"{cluster_option(factor)} must be made of whole PSUs, but it splits the PSUs of "
            f"{name_rows(sample.frame.index, split)} ({first_few(psus.columns)}). If it is crossed with them, give "
            f"{cluster_option(psus.factor, factor)}."
        )
    return sample.with_psus(_units(sample, factor, codes, rows))


def _crossed(sample: Sample, factors: list[_FactorColumns], rows: np.ndarray) -> Sample:
    codes = {factor: _codes(sample, factor) for factor in factors}
    is_used = np.bincount(rows, minlength=len(sample.weight)) > 0
    for factor, groups in codes.items():
        _check_known(sample, factor, is_used & (groups < 0))
        if np.ptp(groups[rows]) == 0:
            raise DesignError(f"{cluster_option(factor)} has one level in the model's rows, so it gives no variance.")
    holder = next((factor for factor in factors if _holds_whole_psus(sample, codes[factor])), None)
    if holder is None:
        raise DesignError(
            f"One of {cluster_option(*factors)} must be made of whole PSUs ({first_few(sample.psus.columns)}), and be "
            "known in every row. Otherwise the errors would ignore how the sample was drawn."
        )
    others = [factor for factor in factors if factor != holder]
    return _with_units(sample, _units(sample, holder, codes[holder], rows), others, rows)


def clustered(sample: Sample, cluster: object, groups: Collection[_FactorColumns], rows: np.ndarray) -> Sample:
    """The sample with the units that the option names. `groups` and `rows` are the model's."""
    given = list(cluster) if isinstance(cluster, list | tuple) else [cluster]
    factors = [_factor(sample, item) for item in given]
    if not factors or not all(factors):
        raise DesignError(f"{option('cluster')} must name at least one factor.")
    names = sum(factors, ())
    sample = sample.with_columns(names)
    if len(factors) == 1:
        return _one_way(sample, names, rows)
    are_whole = all(_holds_whole_psus(sample, _codes(sample, factor)) for factor in factors)
    if list(names) == given and are_whole and not set(factors) <= set(groups):
        crossed = either(f"cluster={[list(factor) for factor in factors]}", "them as grouping factors of the model")
        raise DesignError(
            f"{cluster_option(*factors)} may mean one factor or several, because each is made of whole PSUs. For their "
            f"combinations give {cluster_option(names)}, and for crossed factors give {crossed}."
        )
    return _crossed(sample, factors, rows)
