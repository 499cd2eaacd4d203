"""Fit a model again for every replicate."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxpl._errors import already_warned
from jaxpl.core._objective import search
from jaxpl.design._replication import Replication, replication
from jaxpl.estimators._conclusion import restored
from jaxpl.estimators._maximum import Problem, objective_of, settings_of
from jaxpl.estimators._refits import MANY_FITS, problem_of
from jaxpl.results._estimate import Estimate, Summation
from jaxpl.results._model import Model
from jaxpl.results._resampling import resampled
from jaxpl.runtime._progress import progress_bar
from jaxpl.runtime._running import Runtime
from jaxpl.runtime._threads import numerics
from jaxpl.search._quasi_newton import Status
from jaxpl.sums._interface import Sums
from jaxpl.sums._row_replicates import RowReplicates
from jaxpl.sums._row_sums import RowSums


def _differ_only_in_outcome(members: Sequence[Estimate]) -> bool:
    first = members[0].model

    def inputs(model: Model) -> list[np.ndarray]:
        return [model.frame.matrices.rows, model.frame.matrices.x, model.frame.matrices.z, *model.frame.matrices.groups]

    return all(
        (member.model.sample is first.sample and member.model.options == first.options)
        and member.summation.way == members[0].summation.way
        and all(map(np.array_equal, inputs(member.model), inputs(first)))
        for member in members
    )


def _replicator(sums: Sequence[Sums]) -> Callable[[np.ndarray, np.ndarray], Sequence[Sums]]:
    by_rows = [own for own in sums if isinstance(own, RowSums)]
    return RowReplicates(by_rows) if by_rows else lambda row, psu: [own.reweighted(row, psu) for own in sums]


def _replicate_fits(
    members: Sequence[Estimate], problems: Sequence[Problem], replicates: Replication, progress: bool | None
) -> tuple[np.ndarray, np.ndarray]:
    """[members, replicates] of parameters and of statuses."""
    summation: Summation = max(member.summation for member in members)
    replicator, count = _replicator([problem.sums(summation) for problem in problems]), len(replicates.factors)
    starts = [np.asarray(p.data.units.standardise(m.maximum)) for p, m in zip(problems, members, strict=True)]
    settings = settings_of(problems[0].data, summation, replicates.factors)
    estimates = np.repeat([[member.parameters] for member in members], count, 1)
    statuses = np.repeat([[member.optimiser.status] for member in members], count, 1).astype("U20")
    with progress_bar(f"Refitting {count:,} replicates", progress) as tally:
        for index in tally.one_pass(range(count), count):
            ratios = replicates.ratios(index)
            if (ratios.row == 1).all() and (ratios.psu == 1).all():  # It changes nothing in this domain.
                continue
            for number, sums in enumerate(replicator(*ratios)):
                data, member = problems[number].data, members[number]
                found = search(objective_of(data, sums, summation), starts[number], settings)
                # A correction for bias is the same in every replicate.
                estimates[number, index] += restored(data, np.asarray(found.best.parameters)) - member.maximum
                statuses[number, index] = Status(int(found.status)).name.lower()
    return estimates, statuses


def resample(
    members: Sequence[Estimate], replicates: object, about_mean: bool, progress: bool | None
) -> list[Estimate]:
    """Plausible values of the outcome share each replicate's sweep over the rows."""
    if not _differ_only_in_outcome(members):
        return [resample([member], replicates, about_mean, progress)[0] for member in members]
    with numerics():
        model = members[0].model
        runtime = Runtime(model.options.devices, n_fits=MANY_FITS)
        with already_warned():
            problems = [problem_of(member.refittable, runtime) for member in members]
        prepared = replication(replicates, model.sample, problems[0].data.matrices.rows)
        estimates, statuses = _replicate_fits(members, problems, prepared, progress)
    return [resampled(*own, prepared, about_mean) for own in zip(members, estimates, statuses, strict=True)]
