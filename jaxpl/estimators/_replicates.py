"""Fit a model again for every replicate, and replace its sandwich with their variance."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxpl import _tuning, core
from jaxpl._arrays import Array, Count, Vector
from jaxpl._errors import ConvergenceWarning, InputError, already_warned, warn
from jaxpl.core._design import clipped
from jaxpl.core._first_steps import first_steps
from jaxpl.core._pairs import Pairs, Start
from jaxpl.design._replication import Ratios, Replication, replication
from jaxpl.estimators._estimate import Estimate, Resampling
from jaxpl.estimators._maximum import from_one_start, tolerance_for
from jaxpl.estimators._prepare import over_units, prepare
from jaxpl.models._data import Data, padded_width, standardise
from jaxpl.models._model import Model
from jaxpl.pairs._differences import given_differences
from jaxpl.runtime._progress import progress_bar
from jaxpl.runtime._steps import light_kernel, placed, stepping
from jaxpl.runtime._threads import in_order
from jaxpl.search._cone import parameter_cone
from jaxpl.search._quasi_newton import Status
from jaxpl.sums._interface import Sums
from jaxpl.sums.rows._statistics import Statistics

_Found = tuple[np.ndarray, np.ndarray]  # One replicate's standardised parameters and statuses, for each member.


class _Members(NamedTuple):
    """Linear models that differ only in their outcomes."""

    columns: Int[Array, "members columns"]  # Each one's [X y], among the columns of the statistics.
    starts: Float[Array, "members parameters"]
    differences: Float[Array, "members factors"] | None


def _differ_only_in_outcome(first: Model, other: Model) -> bool:
    inputs = [[each.rows, each.x, each.z, *each.groups] for each in (first.frame.matrices, other.frame.matrices)]
    return other.sample is first.sample and other.options == first.options and all(map(np.array_equal, *inputs))


def _reweighted(sums: Sums, ratios: Ratios) -> Sums:
    return sums if (ratios.row == 1).all() and (ratios.psu == 1).all() else sums.reweighted(*ratios)


def _side_by_side(data: Data, pairs: Pairs, replicates: Replication, settings: dict[str, Any]) -> Iterator[_Found]:
    """Unless β is profiled out, each first takes a Newton step from the PSUs' sums, and its last step unchecked."""
    sums = pairs.sums
    design = pairs.design
    estimates = pairs.start.parameters
    n_psus = len(design.strata.stratum)
    psu_sums = None if sums.is_linear else sums.psu_sums(estimates, n_psus, design.chosen)
    if psu_sums is not None:
        settings = settings | {"tolerance": settings["tolerance"] * _tuning.GAINED_BY_LAST_STEP}

    def fitted(task: tuple[Ratios, Start]) -> _Found:
        search = core.fit(replace(pairs, sums=_reweighted(sums, task[0]), start=task[1]), **settings).search
        found = search.best.parameters if sums.is_linear else search.trial
        return np.asarray(found)[None], np.asarray(search.status)[None]

    count = len(replicates.factors)
    size = _tuning.REPLICATES_AT_A_TIME
    for first in range(0, count, size):
        batch = [replicates.ratios(index) for index in range(first, min(first + size, count))]
        starts = [pairs.start] * len(batch)
        if psu_sums is not None:
            changes = np.zeros((size, n_psus))
            changes[: len(batch), data.psu] = [ratios.psu - 1 for ratios in batch]
            steps = first_steps(
                estimates, psu_sums, changes, design, parameter_cone(data.structure), sums.by_association
            )
            # The PSUs' sums cannot show what is lost with a part of one.
            starts = [
                Start(start, information if is_trusted and np.array_equal(ratios.row > 0, ratios.psu > 0) else None)
                for ratios, start, information, is_trusted in zip(batch, *map(np.asarray, steps), strict=False)
            ]
        yield from in_order(fitted, list(zip(batch, starts, strict=True)))


@light_kernel
def _fit_batch(pairs: Pairs, replicates: list[Statistics], members: _Members, settings: dict[str, Any]) -> tuple:
    """The parameters and the statuses, by replicate and member."""
    is_used = jnp.append(1 - pairs.is_padding[replicates[0].structure.fixed], 1)

    def fitted(statistics: Statistics, member: _Members) -> tuple[Vector, Count]:
        sums = replace(statistics.of_columns(member.columns, is_used), differences=member.differences)
        search = core.fit(replace(pairs, sums=sums, start=Start(member.starts)), **settings).search
        return search.best.parameters, search.status

    stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *replicates)
    return jax.vmap(jax.vmap(fitted, (None, 0)), (0, None))(stacked, members)


def _in_batches(
    datas: Sequence[Data], pairs: Pairs, members: Sequence[Estimate], replicates: Replication, settings: dict[str, Any]
) -> Iterator[_Found]:
    """The other members' outcomes follow the columns of X, so all share each replicate's pass over the rows."""
    first, *others = datas
    n_fixed = first.model.structure.n_fixed
    width = padded_width(n_fixed + len(others), is_linear=True)
    x = np.zeros((first.n_padded_rows, width))
    x[: len(first.y), : n_fixed + len(others)] = np.column_stack([first.x, *(data.y for data in others)])
    sums = replace(pairs.pair_sums, rows=pairs.pair_sums.rows._replace(x=placed(x)))
    outcomes = [width, *range(n_fixed, n_fixed + len(others))]
    differences = [given_differences(data.model.options, data.model.factor_names) for data in datas]
    batched = _Members(
        columns=np.array([[*range(first.structure.n_fixed), outcome] for outcome in outcomes], np.int32),
        starts=np.array([data.units.standardise(member.maximum) for data, member in zip(datas, members, strict=True)]),
        differences=None if differences[0] is None else np.array(differences),
    )

    def reduced(index: int) -> Any:
        return replace(cast(Statistics, _reweighted(sums, replicates.ratios(index)).for_search()), smoother=None)

    count = len(replicates.factors)
    n_values = cast(Statistics, pairs.sums.for_search()).sums.squares.size * (width / first.structure.n_fixed) ** 2
    size = max(int(min(_tuning.REPLICATES_AT_A_TIME, _tuning.VALUES_PER_REPLICATE_BATCH / n_values)) // len(members), 1)
    shared = replace(pairs, sums=cast(Sums, None))
    for begun in range(0, count, size):
        batch = list(in_order(reduced, range(begun, min(begun + size, count))))
        parameters, statuses = map(
            np.asarray, _fit_batch(shared, batch + batch[-1:] * (size - len(batch)), batched, settings)
        )
        yield from zip(parameters[: len(batch)], statuses, strict=False)


def _resampled(
    estimate: Estimate, estimates: np.ndarray, status: np.ndarray, replication: Replication, about_mean: bool
) -> Estimate:
    worked, factors = status == "converged", replication.factors
    if not worked.all():
        reasons = ", ".join(f"{count} {reason}" for reason, count in Counter(status[~worked].tolist()).items())
        failure = f"{(~worked).sum():,} of {len(worked):,} replicate fits failed ({reasons})."
        if np.count_nonzero(factors * worked) < 2:
            raise InputError(f"{failure} Too few are left for a variance.")
        warn(
            f"{failure} The variance is scaled up from the rest, and is no less than the sandwich's. "
            "A predictor that occurs in only a few PSUs is the usual cause.",
            ConvergenceWarning,
        )
        factors = factors * worked * factors.sum() / (factors * worked).sum()
    estimates[~worked] = np.nan
    resampling = Resampling(
        replication.replicates.method, estimates, status, factors, about_mean, replication.replicates
    )
    covariance = resampling.variance(estimates, estimate.parameters, np.eye(len(estimate.parameters)))
    if replication.is_partial or not worked.all():
        least = estimate.variance(estimate.influences)
        added = np.asarray(clipped(least - covariance, least + covariance, np.inf))  # Then it is nowhere below that.
        resampling = resampling._replace(added=added)
        covariance = covariance + added
    void = np.diag(estimate.covariance) == 0  # Replicates cannot measure what rests on one PSU either.
    covariance[void, :] = covariance[:, void] = 0
    return replace(estimate, covariance=covariance, resampling=resampling)


def _as_fitted(member: Estimate) -> tuple[Data, Pairs]:
    """With sums that are fine enough at the estimates, from which every search then starts."""
    with already_warned():
        data, pairs = prepare(member.refittable)
        start = Start(np.asarray(data.units.standardise(member.maximum)))
        return data, replace(from_one_start(data, replace(pairs, start=start)).pairs, start=start)


def resample(
    members: Sequence[Estimate], replicates: object, about_mean: bool, progress: bool | None, is_checked: bool
) -> list[Estimate]:
    finest = max(members, key=lambda member: member.summation.size)
    model = finest.model
    with stepping(model.options.devices):
        data, pairs = _as_fitted(finest)
        others = [member for member in members if member is not finest]
        are_alike = all(_differ_only_in_outcome(model, other.model) for other in others)
        if others and not (pairs.sums.is_reducible and are_alike):
            return [resample([member], replicates, about_mean, progress, is_checked)[0] for member in members]
        prepared = replication(replicates, model.sample, data.matrices.rows, is_checked)
        if prepared.sample.psus is not model.sample.psus and data.pairing is not None:
            sums, design = over_units(data, pairs, prepared.sample.psus)
            data = data.with_psus(prepared.sample.psus)
            pairs = replace(pairs, sums=sums, design=design)
        tolerance = tolerance_for(data, pairs.sums)
        if not data.is_small:  # The factors multiply the replicates' squared deviations, and so their errors.
            tolerance = _tuning.TOLERATED_IN_REPLICATES / float(np.sqrt(len(data.y) * prepared.factors.sum()))
        limit = float(model.options.max_evaluations)
        settings = {"tolerance": tolerance, "max_evaluations": limit, "check": False, "full_output": True}
        datas = [data, *(standardise(other.refittable, data.pairing) for other in others)]
        if pairs.sums.is_reducible:
            fits = _in_batches(datas, pairs, [finest, *others], prepared, settings)
        else:
            fits = _side_by_side(data, pairs, prepared, settings)
        count = len(prepared.factors)
        with progress_bar(f"Refitting {count:,} replicates", progress) as tally:
            parameters, statuses = (np.stack(parts, 1) for parts in zip(*tally.one_pass(fits, count), strict=True))

    names = np.array([status.name.lower() for status in Status], "U20")
    found = {}
    for member, data, by_replicate, status in zip([finest, *others], datas, parameters, statuses, strict=True):
        # A correction for bias is the same in every replicate.
        estimates = np.array(list(map(data.restored, by_replicate))) + (member.parameters - member.maximum)
        found[id(member)] = _resampled(member, estimates, names[status], prepared, about_mean)
    return [found[id(member)] for member in members]
