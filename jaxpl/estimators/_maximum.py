"""What the host adds to `core.fit`: finer sums where those in use are too coarse, other starts, and the differences."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxpl import _tuning, core
from jaxpl.checks._identification import check_identified
from jaxpl.checks._separation import check_separation, looks_separated
from jaxpl.core._objective import objective_of
from jaxpl.core._pairs import Pairs, Start
from jaxpl.estimators._prepare import prepare_pairs
from jaxpl.estimators._start import other_starts
from jaxpl.models._data import Data
from jaxpl.pairs._differences import automatic_differences
from jaxpl.search._quasi_newton import Status
from jaxpl.sums._interface import Optimum, Sums

_SAME_OPTIMUM = 1e-7  # In the deviance of one observation.
_NO_ROOT = (
    "The association within pairs does not settle the variances, so they come from the whole likelihood, which is "
    "more sensitive to the form of the mean. A slope's covariate may need a curve."
)


class Maximum(NamedTuple):
    data: Data
    pairs: Pairs  # With the sums and the differences that were used in the end.
    optimum: Optimum
    values: list[float]  # The objective at every accepted point.

    @property
    def is_at_limit(self) -> bool:
        """Whether one of the family's ancillary parameters is on its way to infinity."""
        return bool((self.optimum.parameters[self.data.structure.extras] > self.data.limits).any())

    @property
    def has_converged(self) -> bool:
        return self.optimum.status == Status.CONVERGED

    def from_start(self, start: np.ndarray) -> Pairs:
        return replace(self.pairs, start=Start(start))


def tolerance_for(data: Data, sums: Sums, is_pilot: bool = False) -> float:
    if sums.is_linear and (sums.is_reducible or data.is_small or data.pairing is None):
        return _tuning.CHEAP_TOLERANCE
    if data.is_small:
        return _tuning.DEAR_TOLERANCE
    n_rows = max(len(data.y), _tuning.FEWEST_ROWS_FOR_ERRORS)
    return _tuning.PILOT_TOLERANCE if is_pilot else max(_tuning.DEAR_TOLERANCE, _tuning.TOLERATED_SHIFT / n_rows**0.5)


def _finer_sums(maximum: Maximum) -> Sums | None:
    sums = maximum.pairs.sums
    has_no_root = sums.by_association and maximum.optimum.status == Status.UNBOUNDED
    return None if has_no_root or maximum.is_at_limit else sums.refined(maximum.optimum)


def from_one_start(data: Data, pairs: Pairs, is_pilot: bool = False) -> Maximum:
    limit = data.model.options.max_evaluations
    first = pairs.start.parameters
    values: list[float] = []
    used = 0
    while True:
        most = min(limit - used, _tuning.EVALUATIONS_PER_CHECK)
        tolerance = tolerance_for(data, pairs.sums, is_pilot)
        optimum = core.fit(pairs, tolerance=tolerance, max_evaluations=most, full_output=True)
        used += int(optimum.search.evaluations)
        values = values[:-1] + np.asarray(optimum.search.values)[: int(optimum.search.iterations) + 1].tolist()
        maximum = Maximum(data, pairs, optimum, values)
        if data.model.response and (not maximum.has_converged or looks_separated(data, optimum.parameters)):
            check_separation(data, optimum.parameters)
        finer = _finer_sums(maximum)
        if used >= limit or (finer is None and optimum.status != Status.EVALUATION_LIMIT):
            break
        # Sums that are too coarse can have false optima, which lead a search astray.
        is_astray = finer is not None and not maximum.has_converged
        pairs = replace(pairs, sums=finer or pairs.sums, start=Start(first if is_astray else optimum.parameters))
    status = optimum.status if finer is None else Status.EVALUATION_LIMIT  # What was found cannot be vouched for.
    totals = {"status": np.array(int(status)), "evaluations": np.array(used), "iterations": np.array(len(values) - 1)}
    return maximum._replace(optimum=optimum._replace(search=optimum.search._replace(**totals)))


def _is_better(new: Maximum, old: Maximum) -> bool:
    """A search that failed counts too, if it got lower: the other's optimum is then known to be false."""
    if new.pairs.sums.by_association and new.has_converged != old.has_converged:
        return new.has_converged  # A root is no minimum, so a lower value says nothing against it.
    value, known = (float(each.optimum.search.best.value) for each in (new, old))
    margin = _SAME_OPTIMUM * (1 + abs(value)) * (-1 if new.has_converged and not old.has_converged else 1)
    return new.optimum.status != Status.NOT_FINITE and not value > known - margin


def _from_every_start(data: Data, pairs: Pairs, is_pilot: bool = False) -> Maximum:
    best = from_one_start(data, pairs, is_pilot)
    for start in other_starts(data):
        other = from_one_start(data, best.from_start(start), is_pilot)
        if _is_better(other, best):
            best = other
    return best


def _with_differences(data: Data, pairs: Pairs) -> Maximum:
    objective = objective_of(pairs)
    start = np.asarray(pairs.start.parameters)
    information = None
    if data.model.method != "single":
        information = check_identified(data, lambda at: objective.information(objective.point_of(at)), start)
    is_automatic = data.model.options.difference_weight == "auto"
    pilot = _from_every_start(data, replace(pairs, start=Start(start, information)), is_pilot=is_automatic)
    if not is_automatic or (pairs.sums.by_association and not pilot.has_converged):
        return pilot
    sums = pilot.pairs.pair_sums
    correlations = np.asarray(sums.correlations(pilot.optimum.parameters))
    differences = automatic_differences(data.pairing, np.asarray(sums.partner_weights())[: len(data.y)], correlations)
    if not sums.is_linear:  # A binary outcome's c is ρ(m - 2)/(1 + ρ).
        differences /= 2
    return _from_every_start(
        data, replace(pilot.from_start(pilot.optimum.parameters), sums=sums.varied(differences=differences))
    )


def maximise(data: Data, pairs: Pairs) -> Maximum:
    """Maximise Σ w_jk (ℓ_jk + c ℓ_(j-k)) + Σ u_j ℓ_j. In the paper's estimator w_jk = 1/π_jk, and c = u_j = 0.

    A categorical outcome's variances solve the equations of Σ w_jk (ℓ_jk - ℓ_j - ℓ_k) instead, if those have a root.
    """
    found = _with_differences(data, pairs)
    if not data.model.by_association or found.has_converged:
        return found
    model = replace(data.model, by_association=False, notes=(*data.model.notes, _NO_ROOT))
    other = _with_differences(*prepare_pairs(model, data.pairing, data.capacity))
    return other if other.has_converged else found
