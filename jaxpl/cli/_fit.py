"""What the commands do."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpl import datasets
from jaxpl._errors import DataWarning, InputError, warn
from jaxpl._options import Options
from jaxpl.api._describe import Description, describe
from jaxpl.api._fit import Fit, members_of
from jaxpl.api._functions import each_domain, glm, glmm, lmm, naive_ml, stagewise
from jaxpl.cli import _flags
from jaxpl.cli._data import Needs, matching, plain_design, read_columns, refuse, survey_design
from jaxpl.cli._flags import Flags, given, split
from jaxpl.cli._output import CommandResult, Finished
from jaxpl.design._published import ReplicateWeights
from jaxpl.design._replication import Replicates
from jaxpl.design._survey_design import SurveyDesign, sample_of
from jaxpl.formula import _syntax
from jaxpl.formula._reading import columns_used
from jaxpl.io._read import read_table
from jaxpl.models._outcome import predictors_of

_WITH_FORMULAS = {"family", "zero", "hurdle", "dispersion", "correlation"}


def run_demo() -> Finished:
    """The model and design of Table 10 in Lumley and Huang."""
    stages = {"ids": ["SCHOOLID", "STIDSTD"], "weights": ["W_FSCHWT", "condwt"]}
    design = SurveyDesign(
        datasets.pisa_nz(), stages["ids"], strata="STRATUM3", weights=stages["weights"], joint="independent"
    )
    formula = "PV1MATH ~ ST04Q01 * (PCGIRLS + SMRATIO) + MATHEFF + OPENPS + (1 + ST04Q01 | SCHOOLID)"
    fit = lmm(formula, design, efficient=False)
    return Finished({None: [CommandResult(fit, {})]})


def _estimator(options: Flags) -> Callable[..., Fit]:
    name = options.pop("estimator", "pairwise")
    if options.get("family") == "gaussian":
        del options["family"]
    estimator = {
        "pairwise": glmm if "family" in options else lmm,
        "stagewise": stagewise,
        "naive": naive_ml,
        "glm": glm,
    }[name]
    accepted = inspect.signature(estimator).parameters
    if "progress" not in accepted:
        options.pop("progress", None)
    kind = "" if name != "pairwise" else " of a generalised model" if "family" in options else " of a linear model"
    refuse([flag for flag in options if flag not in accepted], f"to the {name} estimator{kind}")
    if name == "stagewise" and "scaling" not in options:
        raise InputError("The stagewise estimator needs --scaling.")
    return estimator


def _relatedness(path: str) -> pd.DataFrame:
    table = read_table(path, lambda header: header)  # Asking by name admits numeric labels and a blank corner.
    return table.set_index(table.columns[0])


def _converted(options: Flags, imputed: dict[str, list[str]], names: list[str]) -> Flags:
    """From the flags' text to the library's values."""
    options = options | (
        {"plausible_values": {name: matching(versions, names) for name, versions in imputed.items()}} if imputed else {}
    )
    if "relmat" in options:
        options["relmat"] = {name: _relatedness(path) for name, path in options["relmat"].items()}
    for name, kind in (("devices", int), ("difference_weight", float)):
        with contextlib.suppress(KeyError, ValueError):  # Words stay, for the option's own check.
            options[name] = kind(options[name])
    return options


def _replicates(design: SurveyDesign, names: list[str], flags: Flags) -> Replicates | None:
    method, sample = flags.pop("replicates", None), sample_of(design)
    if "replicate_weights" in flags:
        refuse(flags.keys() & {"n_replicates", "seed"}, "to --replicate-weights")
        columns = matching(flags.pop("replicate_weights"), names)
        return ReplicateWeights(sample.with_columns(columns).frame[columns], method=method, **flags)
    refuse(flags.keys() & {"scale", "rscales"}, "without --replicate-weights")
    if method is None:
        refuse(flags, "without --replicates")
        return sample.replicates
    return design.replicates(method, n=flags.pop("n_replicates", None), **flags)


def _extras(fit: Fit, flags: Flags) -> dict[str, Any]:
    extras = {name: getattr(fit, name)() for name in flags if name != "variance_test"}
    for term, _, group in (text.rpartition("|") for text in flags.get("variance_test", ())):
        extras.setdefault("variance_test", []).append(fit.variance_test(group.strip(), term.strip() or None))
    return extras


def _designs(file: Path, needs: Needs, flags: Flags, own_replicates: bool) -> tuple[Any, list[str]]:
    """A design, several of them, or for a naive fit perhaps a plain frame; and the names of its columns."""
    survey, design, reading = (given(flags, group) for group in (_flags.SURVEY, _flags.DESIGN, _flags.READING))
    if "survey" in survey:
        found = survey_design(file, needs, survey, design, reading, own_replicates)
        source = sample_of(next(iter(found.values())) if isinstance(found, dict) else found).source
        return found, list(source.names if source else ())
    refuse(survey, "without --survey")
    others = design or given(flags, _flags.DOMAIN_FLAGS) or given(flags, _flags.RESAMPLING)
    if "ids" not in design and (flags.get("estimator") != "naive" or others):
        raise InputError(
            "--ids is needed: the columns that identify each stage's units, first stage first. Or give --survey."
        )
    data = read_columns(file, needs, design, reading)
    return plain_design(data, design) if design else data, list(data.columns)


def _side_by_side(estimate: Callable[..., Any], formulas: list[str], design: Any, same_rows: bool) -> list[Fit]:
    if same_rows:
        return list(
            estimate({f"Model {number}": formula for number, formula in enumerate(formulas, 1)}, design).values()
        )
    fits = [estimate(formula, design) for formula in formulas]
    first, *others = (members_of(fit)[0].model.frame.matrices.rows for fit in fits)
    if not all(np.array_equal(first, rows) for rows in others):
        sizes = ", ".join(f"{fit.n_obs:,}" for fit in fits)
        warn(
            f"Missing values leave the models with different rows ({sizes}). To compare them, give --same-rows.",
            DataWarning,
        )
    return fits


class _Inputs(NamedTuple):
    design: Any  # Or several, or a plain frame.
    options: Flags
    replicates: Replicates | None


def _inputs(file: Path, formulas: list[str], options: Flags, resampling: Flags, flags: Flags) -> _Inputs:
    turned_off = resampling.pop("no_replicates", False)
    if turned_off:
        refuse(resampling, "with --no-replicates")
    imputed = {name: split(text) for name, text in options.get("plausible_values", {}).items()}
    parts = Options(**{name: options[name] for name in options.keys() & _WITH_FORMULAS})
    labels = [name for formula in formulas for name in columns_used(formula, (), predictors_of(formula, parts))[1]]
    labels += [name for units in options.get("cluster", ()) for name in units.split(":")]
    numbers = [options.get("offset"), options.get("trials"), flags["by"], *(flags.get("along") or ())[1:]]
    patterns = resampling.get("replicate_weights", [])
    needs = Needs(formulas, flags["subset"], labels, list(filter(None, numbers)), patterns, imputed, parts)
    design, names = _designs(file, needs, flags, not (turned_off or resampling))
    first = next(iter(design.values())) if isinstance(design, dict) else design
    replicates = _replicates(first, names, resampling) if isinstance(first, SurveyDesign) else None
    return _Inputs(design, _converted(options, imputed, names), replicates)


def run_describe(file: Path, flags: Flags) -> Description:
    columns = [name for _, name in _syntax.split(flags["columns"], (",",))]
    formulas = [f"{name} ~ 1" if "(" in name or "`" in name else f"`{name}` ~ 1" for name in columns]
    design, options, replicates = _inputs(
        file, formulas, given(flags, _flags.ESTIMATOR), given(flags, _flags.RESAMPLING), flags
    )
    refuse(["alpha"] if isinstance(design, dict) else [], "to a description more than once")
    design = design.subset(flags["subset"]) if flags["subset"] else design
    return describe(design, columns, flags["by"], replicates=replicates or False, **options)


def run_fit(file: Path, flags: Flags) -> Finished:
    formulas, by, subset, progress = (flags[name] for name in ("formula", "by", "subset", "progress"))
    refuse(["same_rows"] if flags["same_rows"] and len(formulas) == 1 else [], "to one formula")
    options, resampling = given(flags, _flags.ESTIMATOR), given(flags, _flags.RESAMPLING)
    estimator, center = _estimator(options), {"center": resampling.pop("center")} if "center" in resampling else {}
    design, options, replicates = _inputs(file, formulas, options, resampling, flags)
    if replicates is None:
        refuse(center, "without replicates")

    def result(chosen: Any, show: bool | None = False) -> list[CommandResult]:
        estimate = functools.partial(estimator, **options | ({"progress": show} if estimator in (lmm, glmm) else {}))
        fits = _side_by_side(estimate, formulas, chosen, bool(flags["same_rows"]))
        fits = fits if replicates is None else [fit.resample(replicates, progress=show, **center) for fit in fits]
        return [CommandResult(fit, _extras(fit, given(flags, _flags.EXTRAS))) for fit in fits]

    if isinstance(design, dict):
        refuse(["by"] if by else [], "with several values of --alpha")
        designs, by = (
            {alpha: variant.subset(subset) if subset else variant for alpha, variant in design.items()},
            "alpha",
        )
    else:
        design = design.subset(subset) if subset else design
        if by is None:
            return Finished({None: result(design, progress)})
        designs = design.split(by)
    results, failures = each_domain(result, designs, progress)
    return Finished(results, by, failures)
