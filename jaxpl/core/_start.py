"""Starting values that cost one least-squares fit."""

import numpy as np

from jaxpl._arrays import PerRow, Vector, namespace
from jaxpl._structure import Structure
from jaxpl.families._family import Family
from jaxpl.families._response import Observation, Response
from jaxpl.sums._rows import Rows


def working_residuals(family: Family | Response, rows: Rows) -> tuple[Vector, PerRow]:
    """Least squares of the working response on a standardised X: β, and the residuals."""
    live = rows.weight != 0
    working = family.working_response(rows.y if isinstance(family, Family) else Observation(rows.y, rows.trials))  # type: ignore[arg-type]
    working = namespace(rows.y).asarray(working) - (0 if rows.offset is None else rows.offset)
    beta = live * working @ rows.x / live.sum()
    return beta, live * (working - rows.x @ beta)


def rough_start(structure: Structure, family: Family | Response, rows: Rows) -> Vector:
    """A quarter of the working residuals' variance goes to the random effects, evenly."""
    (beta, residuals), live = working_residuals(family, rows), 1.0 * (rows.weight != 0)
    shares = np.append(structure.on_diagonal / (4 * sum(structure.sizes)), [0.75] * structure.has_residual)
    own = (
        np.array(list(family.parameters.values()), float) if isinstance(family, Family) else family.start(rows.y, live)
    )
    return namespace(beta).concatenate([beta, shares * (residuals @ residuals) / live.sum(), own])
