"""The door to `jaxpl.core`: padded pair arrays from a formula and a design."""

import zlib
from dataclasses import replace
from typing import NamedTuple, cast

import jax
import numpy as np

from jaxpl._errors import already_warned
from jaxpl._options import Options, takes
from jaxpl.core._pairs import Crossing, Description, Pairs, Prepared
from jaxpl.design._survey_design import SurveyDesign, sample_of
from jaxpl.estimators._integral_ways import DEFAULT_NODES, IntegralWays
from jaxpl.estimators._layouts import Room
from jaxpl.estimators._linear_ways import TILES
from jaxpl.estimators._pair_problem import PairProblem, pair_problem, paired
from jaxpl.estimators._pairwise import maximise_pairwise
from jaxpl.estimators._start import other_starts
from jaxpl.models._specify import specify
from jaxpl.results._comparable import codings_of
from jaxpl.results._estimate import Summation
from jaxpl.runtime._steps import stepping
from jaxpl.sums._row_sums import Sweeping
from jaxpl.sums._tiles import Tiling

# With fewer pairs, tiles are quick enough, and unlike an interpolation they are exact for any outcome.
_FEWEST_PAIRS_TO_INTERPOLATE = 10**6


class PairArrays(NamedTuple):
    """`pairs` for `jaxpl.core`, the parameters' `names`, and the position in the data of each of its `rows`."""

    pairs: Pairs
    names: list[str]
    rows: np.ndarray


def _with_row_sums(problem: PairProblem) -> tuple[PairProblem, Summation | None]:
    """What only a fit can settle: automatic difference weights, an interpolation's nodes, and the best optimum."""
    summation = problem.summation
    may_interpolate = (
        problem.pairing.most_pairs >= _FEWEST_PAIRS_TO_INTERPOLATE or not problem.ways.layouts.are_visitable
    )
    needs_nodes = may_interpolate and summation.is_interpolated
    needs_nodes |= isinstance(problem.ways, IntegralWays) and not problem.ways.response.is_concave
    model = problem.data.model
    has_other_starts = any(True for _ in other_starts(problem.data))
    if needs_nodes or has_other_starts or model.by_association or model.options.difference_weight == "auto":
        with already_warned():
            problem, maximum = maximise_pairwise(problem)
        summation = maximum.summation
        problem = replace(problem, summation=summation)
        if has_other_starts:
            problem = replace(problem, start=maximum.parameters)
    if not summation.follows_rows or (summation.is_interpolated and not may_interpolate):
        return problem, None
    return problem, summation


def _tiling(problem: PairProblem) -> Tiling:
    ways = problem.ways
    if isinstance(ways, IntegralWays):
        if not ways.response.is_concave:
            return ways.way(problem.summation)
        return ways.way(ways.with_rule(problem.data.model.options.nodes or DEFAULT_NODES))
    tiling = ways.way(TILES)
    assert isinstance(tiling, Tiling)
    return tiling


def _crossing(problem: PairProblem, summation: Summation | None) -> Crossing:
    """Without a summation, on tiles."""
    way = _tiling(problem) if summation is None else problem.ways.way(summation)
    return Crossing(problem.rows.psu, problem.rows.slot, problem.psus.design, way)


def _linear_offset(problem: PairProblem) -> np.ndarray | None:
    model = problem.data.model
    offset = model.frame.matrices.offset
    if offset is None or not model.is_linear:
        return None
    return offset if problem.pairing.used is None else offset[problem.pairing.used]


def as_pairs(problem: PairProblem, sweeping: Sweeping | None = None, crossings: tuple[Crossing, ...] = ()) -> Pairs:
    data = problem.data
    tiling = _tiling(problem) if sweeping is None or problem.ways.layouts.are_visitable else None
    references = [coding for coding, _ in codings_of(data.model).values()]
    description = Description(
        structure=data.model.structure,
        n_rows=len(data.y),
        n_psus=len(data.model.sample.psus),
        has_all_pairs=data.model.options.pairs == "all",
    )
    prepared = Prepared(
        data=problem.rows,
        weights=problem.weights,
        sweeping=sweeping,
        design=problem.psus.design,
        units=data.units,
        unused=data.unused,
        start=problem.start,
        linear_offset=_linear_offset(problem),
        meaning=np.array(zlib.crc32(repr((data.model.parameter_names, references)).encode())),
        crossings=crossings,
    )
    return Pairs(prepared, tiling, description, problem.differences)


@takes(
    *("family", "link", "offset", "trials", "nodes", "cluster", "allow", "dispersion", "correlation"),
    *("efficient", "pairs", "cluster_weighting", "difference_weight", "relmat", "compress", "max_pairs"),
)
def pair_arrays(formula: str, design: SurveyDesign, options: Options) -> PairArrays:
    """A model's data as padded arrays. Only rows that enter the likelihood are kept.

    An automatic difference weight is found by a fit, and then held fixed. So is the number of nodes on which row sums
    interpolate. Pairs that are too sharp for the Hermite series get 64 quadrature nodes; with `nodes`, all get so many.
    """
    model = next(specify("pairwise", formula, sample_of(design), options.replaced(small_sample=False)))
    with stepping():
        problem = pair_problem(*paired(model), Room())
        problem, summation = _with_row_sums(problem)
        sweeping = None if summation is None else cast(Sweeping, problem.ways.way(summation))
        crossings = tuple(_crossing(problem.with_psus(psus), summation) for psus in model.sample.crossed)
    pairs = as_pairs(problem, sweeping, crossings)
    return PairArrays(jax.tree.map(np.asarray, pairs), problem.data.model.parameter_names, problem.data.matrices.rows)
