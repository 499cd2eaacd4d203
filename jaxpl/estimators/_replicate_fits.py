"""Fit a model again for every replicate. Row sums are searched in batches, and other ways side by side."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from jaxpl._errors import already_warned
from jaxpl.core._batches import Members, search_batch
from jaxpl.core._first_steps import FirstSteps, first_steps, linearised
from jaxpl.core._objective import search
from jaxpl.core._profile import Profile
from jaxpl.design._replication import Ratios, Replication, replication
from jaxpl.estimators._difference_weights import given_differences
from jaxpl.estimators._maximum import Problem, settings_of
from jaxpl.estimators._pair_problem import PairProblem
from jaxpl.estimators._refits import problem_of
from jaxpl.estimators._standardise import Data, padded_width, standardise
from jaxpl.results._estimate import Estimate, Summation
from jaxpl.results._model import Model
from jaxpl.results._resampling import resampled
from jaxpl.runtime._progress import progress_bar
from jaxpl.runtime._steps import placed, stepping
from jaxpl.runtime._threads import in_order
from jaxpl.search._quasi_newton import Status
from jaxpl.sums._row_sums import RowSums

_FITS_PER_BATCH = 16
_VALUES_PER_BATCH = 2**23
_GAINED_BY_LAST_STEP = 15  # A search that then takes its remaining step unchecked may stop so much further out.

Found = tuple[np.ndarray, np.ndarray]  # One replicate's standardised parameters and statuses, for each member.


def _can_share_sweeps(members: Sequence[Estimate]) -> bool:
    """Whether they use row sums, and differ only in their outcomes."""
    first = members[0].model

    def inputs(model: Model) -> list[np.ndarray]:
        return [model.frame.matrices.rows, model.frame.matrices.x, model.frame.matrices.z, *model.frame.matrices.groups]

    return members[0].summation.follows_rows and all(
        (member.model.sample is first.sample and member.model.options == first.options)
        and member.summation.way == members[0].summation.way
        and all(map(np.array_equal, inputs(member.model), inputs(first)))
        for member in members
    )


def _changes_nothing(ratios: Ratios) -> bool:
    return bool((ratios.row == 1).all() and (ratios.psu == 1).all())


def _side_by_side(problem: Problem, member: Estimate, replicates: Replication) -> Iterator[Found]:
    data = problem.data
    design = problem.psus.design
    estimates = np.asarray(data.units.standardise(member.maximum))
    whole = problem.objective(member.summation)
    settings = settings_of(data, whole, replicates.factors)
    at = None if isinstance(whole, Profile) else linearised(whole, estimates, design)

    def fitted(task: tuple[Ratios, FirstSteps | None]) -> Found:
        ratios, first = task
        if _changes_nothing(ratios):
            return estimates[None], np.array([Status[member.optimiser.status.upper()]])
        objective = problem.reweighted(ratios).objective(member.summation)
        if first is None:  # β is profiled out, so a step in it would gain nothing.
            found = search(objective, estimates, settings)
            return np.asarray(found.best.parameters)[None], np.asarray(found.status)[None]
        # The PSUs' sums cannot show what is lost with a part of one.
        is_guided = first.is_trusted and np.array_equal(ratios.row > 0, ratios.psu > 0)
        loose = settings._replace(tolerance=settings.tolerance * _GAINED_BY_LAST_STEP)
        found = search(objective, first.starts, loose, first.informations if is_guided else None)
        return np.asarray(found.trial)[None], np.asarray(found.status)[None]

    count = len(replicates.factors)
    for begun in range(0, count, _FITS_PER_BATCH):
        batch = [replicates.ratios(index) for index in range(begun, min(begun + _FITS_PER_BATCH, count))]
        steps: Iterable[FirstSteps | None] = [None] * len(batch)
        if at is not None:
            changes = np.zeros((_FITS_PER_BATCH, len(design.strata.stratum)))
            changes[: len(batch), data.psu] = [ratios.psu - 1 for ratios in batch]
            steps = map(FirstSteps, *map(np.asarray, first_steps(whole, at, changes, design)))
        yield from in_order(fitted, list(zip(batch, steps, strict=False)))


def _with_every_outcome(problem: PairProblem, datas: Sequence[Data]) -> tuple[PairProblem, np.ndarray]:
    """The other members' outcomes follow the columns of X. With it, each member's own columns of [X y]."""
    first, *others = datas
    n_fixed = first.model.structure.n_fixed
    width = padded_width(n_fixed + len(others), is_linear=True)
    x = np.zeros((len(problem.rows.y), width))
    x[: len(first.y), : n_fixed + len(others)] = np.column_stack([first.x, *(data.y for data in others)])
    outcomes = [width, *range(n_fixed, n_fixed + len(others))]
    columns = np.array([[*range(first.structure.n_fixed), outcome] for outcome in outcomes], np.int32)
    return replace(problem, rows=problem.rows._replace(x=placed(x))), columns


def _in_batches(
    problem: PairProblem,
    datas: Sequence[Data],
    members: Sequence[Estimate],
    summation: Summation,
    replicates: Replication,
) -> Iterator[Found]:
    """Plausible values of the outcome share each replicate's sweep over the rows."""
    problem, columns = _with_every_outcome(problem, datas)
    whole = problem.objective(summation)
    assert isinstance(whole.sums, RowSums)
    differences = [given_differences(data.model) for data in datas]
    starts = np.array([data.units.standardise(member.maximum) for data, member in zip(datas, members, strict=True)])
    batched = Members(columns, starts, None if differences[0] is None else np.array(differences))
    statistics = replace(whole.sums.statistics, structure=problem.data.structure, smoother=None)
    settings = settings_of(problem.data, whole, replicates.factors)

    def swept(index: int) -> RowSums:
        ratios = replicates.ratios(index)
        sums = (whole if _changes_nothing(ratios) else problem.reweighted(ratios).objective(summation)).sums
        assert isinstance(sums, RowSums)
        return sums

    count = len(replicates.factors)
    size = max(min(_FITS_PER_BATCH, _VALUES_PER_BATCH // statistics.sums.squares.size) // len(members), 1)
    for first in range(0, count, size):
        products = [sums.products for sums in in_order(swept, range(first, min(first + size, count)))]
        padded = products + products[-1:] * (size - len(products))
        parameters, statuses = map(np.asarray, search_batch(statistics, padded, batched, problem.data.unused, settings))
        yield from zip(parameters[: len(products)], statuses, strict=False)


def resample(
    members: Sequence[Estimate], replicates: object, about_mean: bool, progress: bool | None, is_checked: bool
) -> list[Estimate]:
    shares_sweeps = _can_share_sweeps(members)
    if len(members) > 1 and not shares_sweeps:
        return [resample([member], replicates, about_mean, progress, is_checked)[0] for member in members]
    model = members[0].model
    summation = max(member.summation for member in members)
    with stepping(model.options.devices):
        with already_warned():
            problem = problem_of(members[0].refittable)
        prepared = replication(replicates, model.sample, problem.data.matrices.rows, is_checked)
        if prepared.sample.psus is not model.sample.psus and isinstance(problem, PairProblem):
            problem = problem.with_psus(prepared.sample.psus)
        datas = [problem.data]
        if shares_sweeps:
            assert isinstance(problem, PairProblem)
            datas += [standardise(member.refittable, problem.pairing.used, is_padded=True) for member in members[1:]]
            fits = _in_batches(problem, datas, members, summation, prepared)
        else:
            fits = _side_by_side(problem, members[0], prepared)
        count = len(prepared.factors)
        with progress_bar(f"Refitting {count:,} replicates", progress) as tally:
            parameters, statuses = (np.stack(parts, 1) for parts in zip(*tally.one_pass(fits, count), strict=True))

    names = np.array([status.name.lower() for status in Status], "U20")
    found = []
    for member, data, own, status in zip(members, datas, parameters, statuses, strict=True):
        # A correction for bias is the same in every replicate.
        estimates = np.array([data.restored(one) for one in own]) + (member.parameters - member.maximum)
        found.append(resampled(member, estimates, names[status], prepared, about_mean))
    return found
