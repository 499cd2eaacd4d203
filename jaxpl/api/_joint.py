"""Several fits of one design, with the covariance between their estimates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import linalg

from jaxpl._arrays import Vector
from jaxpl._errors import InputError, option
from jaxpl.api._fit import Fit, members_of
from jaxpl.design._replication import replication
from jaxpl.estimators._estimate import Correction, Crossing, Estimate, Resampling
from jaxpl.inference._tables import Parameters, derived_table
from jaxpl.inference._uncertainty import of_parameters
from jaxpl.storage._records import stored


def _check_one_design(members: Mapping[Any, Estimate]) -> None:
    (label, first), *others = members.items()
    for name, other in others:
        ours, theirs = (
            [values for psus in member.model.sample.partitions for values in (psus.of_row, psus.stratum)]
            for member in (first, other)
        )
        if len(ours) != len(theirs) or not all(map(np.array_equal, ours, theirs)):
            raise InputError(
                f"{label!r} and {name!r} have different PSUs. Give them one design and one {option('cluster')}."
            )
        if not _have_the_same_replicates(first, other):
            raise InputError(f"{label!r} and {name!r} must both have the sandwich, or both the same replicates.")


def _have_the_same_replicates(first: Estimate, other: Estimate) -> bool:
    if first.resampling is None or other.resampling is None:
        return first.resampling is other.resampling
    rows = np.intersect1d(first.model.frame.matrices.rows, other.model.frame.matrices.rows)
    sets = first.resampling.replicates, other.resampling.replicates
    if sets[0] is sets[1] or len(sets[0]) != len(sets[1]) or not len(rows):
        return len(sets[0]) == len(sets[1])
    ours, theirs = (
        replication(each, member.model.sample, rows).ratios(0).row
        for each, member in zip(sets, (first, other), strict=True)
    )
    return np.allclose(ours, theirs)


def _stacked_replicates(members: Sequence[Estimate]) -> Resampling | None:
    """A replicate counts if it worked in every fit."""
    each = [member.resampling for member in members if member.resampling is not None]
    if not each:
        return None
    factors = each[0].factors * np.all([one.factors > 0 for one in each], 0)
    added = [
        np.zeros_like(member.covariance) if one.added is None else one.added
        for one, member in zip(each, members, strict=True)
    ]
    return each[0]._replace(
        estimates=np.hstack([one.estimates for one in each]),
        factors=factors * each[0].factors.sum() / factors.sum(),
        added=linalg.block_diag(*added),
    )


def _stacked(members: Sequence[Estimate]) -> Estimate:
    """One record with all the fits' parameters. Its model is the first's, of which only the design counts."""
    first = members[0]
    psus, *crossings = (
        Crossing(
            np.hstack([member.influences[place] for member in members]),
            np.any([member.partitions[place][1] for member in members], 0),
        )
        for place in range(len(first.partitions))
    )
    parameters = np.concatenate([member.parameters for member in members])
    stacked = replace(
        first,
        counts=first.counts._replace(present=psus.present),
        parameters=parameters,
        inverse_information=linalg.block_diag(*(member.inverse_information for member in members)),
        influence=psus.influence,
        correction=Correction(parameters, parameters, np.concatenate([member.parameter_df for member in members])),
        resampling=_stacked_replicates(members),
        crossings=tuple(crossings),
    )
    if (resampling := stacked.resampling) is None:
        covariance = stacked.variance(stacked.influences)
    else:
        covariance = resampling.variance(resampling.estimates, parameters, np.eye(len(parameters)))
    is_measured = np.concatenate([np.diag(member.covariance) > 0 for member in members])
    return replace(stacked, covariance=covariance * np.outer(is_measured, is_measured))


@stored("joint fits", fits="_fits")
class JointFits:
    """What `joint` returns."""

    def __init__(self, fits: Mapping[Any, Fit]) -> None:
        self._fits = dict(fits)
        by_fit = {label: members_of(fit) for label, fit in fits.items()}
        count = max(map(len, by_fit.values()))
        if any(len(members) not in (1, count) for members in by_fit.values()):
            raise InputError("Pooled fits must have equally many imputations, since they are matched in order.")
        matched = [
            {label: members[number % len(members)] for label, members in by_fit.items()} for number in range(count)
        ]
        for members in matched:
            _check_one_design(members)
        self._first = matched[0]
        self._members = [_stacked(list(members.values())) for members in matched]

    def _named(self, vector: Vector) -> dict[Any, Parameters]:
        stops = np.cumsum([len(member.parameters) for member in self._first.values()])
        parts = zip(self._first.items(), jnp.split(vector, stops[:-1]), strict=True)
        return {label: Parameters(part, member) for (label, member), part in parts}

    def vcov(self) -> pd.DataFrame:
        """Of all the parameters, by fit and name."""
        names = [(label, name) for label, member in self._first.items() for name in member.model.parameter_names]
        index = pd.MultiIndex.from_tuples(names, names=["fit", "parameter"])
        return pd.DataFrame(of_parameters(self._members).covariance, index, index)

    def derive(self, function: Callable[[dict[Any, Parameters]], Any], level: float = 0.95) -> pd.DataFrame:
        """As `Fit.derive`, for a function of a dictionary with each fit's `Parameters`."""
        return derived_table(self._members, function, level, self._named)


def joint(fits: Mapping[Any, Fit]) -> JointFits:
    """Fits of one design, with their joint covariance: for an indirect effect, or a difference between domains."""
    if not isinstance(fits, Mapping) or not fits:
        raise InputError("joint takes a dictionary of fits, as in joint({'mediator': first, 'outcome': second}).")
    return JointFits(fits)
