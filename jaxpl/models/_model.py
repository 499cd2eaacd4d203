"""What is to be fitted, and the names of its parameters."""

from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxpl._codes import is_nested, of_factors
from jaxpl._options import Options
from jaxpl._structure import Structure
from jaxpl.design._sample import Sample
from jaxpl.families._categorical import Bernoulli
from jaxpl.families._counts import Poisson
from jaxpl.families._family import Family, frozen
from jaxpl.families._gaussian import GAUSSIAN
from jaxpl.families._positive import Gamma
from jaxpl.families._residuals import Residuals
from jaxpl.families._response import Response
from jaxpl.formula._build import FEWEST_TRIALS
from jaxpl.formula._frame import ModelFrame
from jaxpl.storage._records import stored

RESIDUAL = "Residual"

Method = Literal["pairwise", "stagewise", "naive", "single"]


class Component(NamedTuple):
    group: str
    term1: str | None
    term2: str | None

    @property
    def name(self) -> str:
        if self.term1 is None:
            return f"var({self.group})"
        if self.term1 == self.term2:
            return f"var({self.term1} | {self.group})"
        return f"cov({self.term1}, {self.term2} | {self.group})"


def apart_from(coefficients: Container[str], names: Iterable[str]) -> list[str]:
    """Where they stand in one list, a coefficient keeps its name, and anything else of that name is marked."""
    return [f"{name} (not the covariate)" if name in coefficients else name for name in names]


@stored("residual model")
class ResidualModel(NamedTuple):
    """With each of its parameters' name, the scale on which it is searched, and its start there."""

    covariance: Residuals
    names: tuple[str, ...]
    scales: tuple[str, ...]
    starts: tuple[float, ...]
    # Few neighbours of an ar1 are one step apart. Then ρ may have an optimum of each sign, and 0 has no Wald test.
    has_long_lags: bool = False
    step: float = 1.0  # An ar1 is searched for this much time, and reported for one unit.

    @property
    def have_tests(self) -> np.ndarray:
        """Of the value 0, which is at the boundary for a positive parameter."""
        return ~np.isin(self.scales, ["log", "logit", *["atanh"] * self.has_long_lags])


@stored("plain fit")
class PlainFit(NamedTuple):
    """A fit without random effects. With several predictors each has a column, and the sharpness is a matrix."""

    eta: np.ndarray
    working: np.ndarray  # η plus each row's score over the mean information.
    ancillary: np.ndarray
    sharpness: Any


@stored("model")
@dataclass(frozen=True)
class Model:
    method: Method
    sample: Sample
    frame: ModelFrame
    family: Family | Response
    options: Options  # With every choice made.
    y: np.ndarray
    trials: np.ndarray | None = None
    event: str | None = None  # The level of a binary outcome that counts as 1.
    substitutes: Mapping[str, str] = field(default_factory=dict)  # The plausible value behind each name.
    columns: tuple[np.ndarray, ...] = ()  # Those that the family or the residuals read.
    plain_fit: PlainFit | None = None
    residuals: ResidualModel | None = None
    by_association: bool = False  # The variances come from the association within pairs alone.
    notes: tuple[str, ...] = ()  # What was assumed or left out, for the summary.

    def __post_init__(self) -> None:
        if not self.is_linear:
            object.__setattr__(self, "family", frozen(self.family))
        if self.residuals is not None:
            object.__setattr__(
                self, "residuals", self.residuals._replace(covariance=self.residuals.covariance.frozen())
            )

    @property
    def is_linear(self) -> bool:
        return self.family == GAUSSIAN

    @property
    def information(self) -> Literal["expected", "observed"]:
        """The kind that the sandwich uses."""
        return "expected" if self.options.information == "expected" else "observed"

    @property
    def response(self) -> Response | None:
        """The family, if it is given by a row's density."""
        return self.family if isinstance(self.family, Response) else None

    @property
    def has_expected_information(self) -> bool:
        if isinstance(self.family, Family):
            return self.family.has_expected_information
        if self.method == "single":
            return isinstance(self.family, Bernoulli | Gamma)
        return self.family.outcome == "binary" and self.method == "pairwise"

    @property
    def gives_prevalence_ratios(self) -> bool:
        """A Poisson model of a 0/1 outcome does. Its density is then only a working one."""
        return type(self.family) is Poisson and self.frame.matrices.offset is None and bool(self.y.max() <= 1)

    @property
    def ratio_names(self) -> tuple[str | None, ...]:
        """What exp(β) is, in each predictor."""
        if self.response is None or self.gives_prevalence_ratios:
            return ("prevalence ratio" if self.response else None,)
        return self.response.ratio_names

    @property
    def title(self) -> str:
        mixed = "" if self.method == "single" else " mixed"
        kind = f"Linear{mixed} model" if self.is_linear else f"Generalised{mixed} model, {self.family.name},"
        methods = {
            "pairwise": "weighted pairwise likelihood",
            "naive": "unweighted maximum likelihood",
            "single": "weighted pseudolikelihood",
        }
        stagewise = f"stagewise pseudolikelihood (scaling {self.options.scaling!r})"
        return f"{kind} fit by {methods.get(self.method, stagewise)}"

    @property
    def structure(self) -> Structure:
        recipe = self.frame.recipe
        sizes = tuple(len(term.names) for term in recipe.terms)
        factors = tuple(term.factor for term in recipe.terms)
        random, ranks = np.unique(recipe.random_owners, return_inverse=True)
        predictors = tuple(ranks.tolist()) if len(random) > 1 else ()
        return Structure(
            len(recipe.fixed_names), sizes, factors, self.family.residual_variance, len(self.extra_names), predictors
        )

    @property
    def extra_names(self) -> list[str]:
        """Of the family's or the residuals' parameters, as they are searched."""
        if self.residuals is None:
            return list(self.family.parameters)
        return [
            f"{scale}({name})" if scale else name
            for name, scale in zip(self.residuals.names, self.residuals.scales, strict=True)
        ]

    @property
    def random_factors(self) -> list[str]:
        """The grouping factors that have random effects."""
        return self.factor_names[: self.structure.n_factors]

    @property
    def factor_names(self) -> list[str]:
        return [factor.name for factor in self.frame.recipe.factors]

    @property
    def components(self) -> list[Component]:
        """The variance components, in the order of the parameter vector."""
        listed = [
            Component(self.factor_names[term.factor], first, second)
            for term in self.frame.recipe.terms
            for i, first in enumerate(term.names)
            for second in term.names[i:]
        ]
        return listed + [Component(RESIDUAL, None, None)] * self.family.residual_variance

    @property
    def parameter_names(self) -> list[str]:
        fixed = self.frame.recipe.fixed_names
        return [*fixed, *(component.name for component in self.components), *apart_from(fixed, self.extra_names)]

    @property
    def row_columns(self) -> tuple[np.ndarray, ...]:
        """What the family reads of each row beside y."""
        return self.columns if self.trials is None else (self.trials,)

    @property
    def row_weights(self) -> np.ndarray:
        """What each row counts for in an average over the population. A binomial row counts by its trials."""
        weights = np.ones(len(self.y)) if self.method == "naive" else self.sample.weight[self.frame.matrices.rows]
        return weights if self.trials is None else weights * np.maximum(self.trials, FEWEST_TRIALS)

    @property
    def held_fixed(self) -> list[int]:
        """The grouping factors whose levels the errors do not treat as a sample, because they span its units."""
        units = [psus.of_row[self.frame.matrices.rows] for psus in self.sample.partitions]
        groups = enumerate(self.frame.matrices.groups)
        return [factor for factor, codes in groups if not any(is_nested(codes, unit) for unit in units)]

    @property
    def unit_names(self) -> list[str]:
        """Of the independent units of the errors."""
        return [psus.name for psus in of_factors(self.sample.partitions)]

    @property
    def estimator(self) -> str:
        """In words, for a pairwise fit."""
        options = self.options
        choices = options.cluster_weighting, bool(options.difference_weight)
        if choices == ("pairs", False):
            return "Lumley and Huang's"
        return "efficient" if options.efficient and choices[0] == "rows" else "Lumley and Huang's, with changes"

    def with_options(self, **changes: Any) -> "Model":
        return replace(self, options=self.options.replaced(**changes))
