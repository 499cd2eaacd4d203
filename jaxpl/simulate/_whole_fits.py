"""A small linear sample's whole fit as one kernel, which runs while the host prepares the next sample.

Step by step, such a fit would mostly wait for Python.
"""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import jax
import numpy as np

from jaxpl._arrays import Scalar, Square, Truth, Vector
from jaxpl.core._objective import search
from jaxpl.core._pairs import Pairs, pairwise_objective
from jaxpl.core._sandwich import sandwich
from jaxpl.estimators._layouts import Room
from jaxpl.estimators._maximum import CHEAP_TOLERANCE
from jaxpl.estimators._pair_problem import pair_problem, paired
from jaxpl.estimators._start import other_starts
from jaxpl.models._research import as_pairs
from jaxpl.results._model import Model
from jaxpl.results._uncertainty import Uncertain, by_rubin
from jaxpl.runtime._steps import as_kernel, rehearsal, stepping
from jaxpl.runtime._threads import Jobs
from jaxpl.search._quasi_newton import Settings, Status
from jaxpl.sums._interface import Information, Sums
from jaxpl.sums._listed import listed

_MOST_PAIRS = 10_000
_PAIR_BY_PAIR = Room(block=1)  # A list gains nothing from larger tiles, and would keep their padding.


class _Found(NamedTuple):
    value: Scalar
    converged: Truth
    parameters: Vector
    covariance: Square


@functools.partial(as_kernel, effort="whole")
def _whole_fit(pairs: Pairs, start: Vector, settings: Settings, kind: Information) -> _Found:
    objective = pairwise_objective(cast(Sums, listed(pairs.sums(pairs.tiling))), pairs.rows.unused)
    found = search(objective, start, settings)
    parameters = found.best.parameters
    units = pairs.rows.units
    errors = sandwich(objective, parameters, pairs.rows.design, units.matrix, kind, small_sample=False).errors
    return _Found(found.best.value, found.status == int(Status.CONVERGED), units.restore(parameters), errors.covariance)


class Waiting(NamedTuple):
    """A sample whose arrays are ready."""

    model: Model
    pairs: Pairs
    starts: list[np.ndarray]
    df: int
    found: tuple[_Found, ...] = ()

    def started(self) -> "Waiting":
        """It does not wait for the results."""
        kind = self.model.information
        settings = Settings(CHEAP_TOLERANCE, np.array(self.model.options.max_evaluations))
        return self._replace(found=tuple(_whole_fit(self.pairs, start, settings, kind) for start in self.starts))

    def fitted(self) -> Uncertain | None:
        """None if something is wrong, which an ordinary fit will then mend or name."""
        found = jax.tree.map(np.array, self.found)
        best = min(found, key=lambda own: own.value)
        if not all(own.converged for own in found) or not (np.diag(best.covariance) > 0).all():
            return None
        places = self.pairs.structure.variance_places
        best.parameters[places] = np.abs(best.parameters[places])  # Rounding can leave a 0 slightly negative.
        return by_rubin([best.parameters], [best.covariance], [np.full(len(best.parameters), float(self.df))])


def _is_plain(model: Model) -> bool:
    """Whether one search and one sandwich are all that the fit needs."""
    options = model.options
    needs_more = options.small_sample or options.cluster_weighting == "rows" or options.difference_weight == "auto"
    is_unusual = model.sample.crossed or model.residuals or options.pairs == "all" or options.precision != "float64"
    return model.is_linear and model.method == "pairwise" and not needs_more and not is_unusual


@dataclass
class Preparer:
    """Each new shape takes seconds to compile, so a study's first sample makes room for the others."""

    _room: Room | None = None

    def ready(self, model: Model, compiling: Jobs) -> Waiting | None:
        """None if the sample needs an ordinary fit."""
        if not _is_plain(model):
            return None
        model, pairing = paired(model)
        if pairing.most_pairs > min(_MOST_PAIRS, model.options.max_pairs):
            return None
        model = model.with_options(compress=False)
        self._room = self._room or pair_problem(model, pairing, _PAIR_BY_PAIR).ways.layouts.room_for_others()
        problem = pair_problem(model, pairing, self._room, has_leverage=False)
        pairs = as_pairs(problem)
        # None of these matters here, and samples that differed in them would each be compiled.
        pairs = replace(pairs.with_rows(linear_offset=None), model=replace(pairs.model, n_rows=0, n_psus=0))
        starts = [problem.start, *other_starts(problem.data)]
        waiting = Waiting(problem.data.model, pairs, starts, model.sample.psus.df(problem.psus.present))
        with stepping(), rehearsal(compiling):
            waiting.started()
        return waiting
