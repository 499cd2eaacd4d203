"""Small linear samples fitted as one batch under `vmap`. One at a time, they would mostly wait for Python."""

import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from jaxpl._arrays import Square, Truth, Vector
from jaxpl._errors import InputError
from jaxpl.core._fit import fit
from jaxpl.core._interface import covariance
from jaxpl.core._pairs import Pairs
from jaxpl.core._stack import stack
from jaxpl.estimators._pair_problem import pair_problem
from jaxpl.models._research import as_pairs
from jaxpl.pairs._pairing import find_pairs
from jaxpl.results._model import Model
from jaxpl.results._uncertainty import Uncertain, by_rubin
from jaxpl.runtime._steps import kernel, stepping
from jaxpl.sums._interface import Information

BATCH_SIZE = 32
_MOST_PAIRS = 10_000


class Waiting(NamedTuple):
    """A sample that is ready for its batch."""

    model: Model
    pairs: Pairs
    df: int


def made_ready(model: Model) -> Waiting | None:
    """None unless one search and one sandwich are all that the fit needs."""
    options = model.options
    needs_more = options.small_sample or options.cluster_weighting == "rows" or options.difference_weight == "auto"
    if not model.is_linear or model.method != "pairwise" or needs_more or model.sample.crossed or model.residuals:
        return None
    pairing = find_pairs(model.frame, model.sample, options)
    if pairing.most_pairs > min(_MOST_PAIRS, options.max_pairs) or options.precision != "float64":
        return None
    problem = pair_problem(model.with_options(compress=False), pairing, is_snug=True)
    if problem.data.has_far_values:
        return None
    pairs = as_pairs(problem)
    # Neither number matters here, and batches that differed in them would each be compiled.
    pairs = replace(pairs, model=replace(pairs.model, n_rows=0, n_psus=0))
    return Waiting(problem.data.model, pairs, model.sample.psus.df(problem.psus.present))


@kernel
def _fit_all(batch: Pairs, kind: Information, max_evaluations: int) -> tuple[Vector, Square, Truth]:
    def one(pairs: Pairs) -> tuple[Vector, Square, Truth]:
        found = fit(pairs, tolerance=1e-8, max_evaluations=max_evaluations)
        return found.parameters, covariance(pairs, found.parameters, information=kind), found.converged

    return jax.vmap(one)(batch)


def _fits_into(pairs: Pairs, template: Pairs) -> bool:
    leaves = zip(jax.tree.leaves(pairs), jax.tree.leaves(template), strict=False)
    return all(all(map(operator.le, np.shape(own), np.shape(room))) for own, room in leaves)


@dataclass
class Batcher:
    """Each new shape takes seconds to compile, so batches keep the last one's while nearly all samples fit into it."""

    _template: Pairs | None = None

    def _stacked(self, samples: Sequence[Waiting]) -> tuple[list[Waiting], Pairs]:
        alike = [own for own in samples if own.pairs.structure == samples[0].pairs.structure]
        template = self._template
        if template is None or template.structure != alike[0].pairs.structure:
            by_size = sorted(alike, key=lambda own: sum(map(np.size, jax.tree.leaves(own.pairs))))
            template = by_size[len(alike) * 7 // 8].pairs
        if len(fitting := [own for own in alike if _fits_into(own.pairs, template)]) > 0.75 * len(alike):
            alike = fitting
        batch = stack([template, *(own.pairs for own in (alike * BATCH_SIZE)[:BATCH_SIZE])])
        self._template = jax.tree.map(lambda values: values[0], batch)
        return alike, jax.tree.map(lambda values: values[1:], batch)

    def start(self, samples: Sequence[Waiting]) -> Iterator[Uncertain | None]:
        """The batch runs while the host goes on, until its results are asked for.

        None for a sample that must be fitted on its own: it is unlike the others, or a fit will say what is wrong.
        """
        try:
            taken, batch = self._stacked(samples)
        except InputError:
            self._template = None
            return iter([None] * len(samples))
        with stepping():
            options = samples[0].model.options
            running = _fit_all(batch, options.information, options.max_evaluations)  # type: ignore[arg-type]

        def results() -> Iterator[Uncertain | None]:
            found = {
                id(own): by_rubin([parameters], [errors], [np.full(len(parameters), float(own.df))])
                for own, parameters, errors, converged in zip(taken, *map(np.array, running), strict=False)
                if converged
            }
            yield from (found.get(id(own)) for own in samples)

        return results()
