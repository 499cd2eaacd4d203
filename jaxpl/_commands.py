"""What the command line's commands do."""

import fnmatch
import inspect
import os
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jax
import pandas as pd

from jaxpl import datasets
from jaxpl._errors import InputError
from jaxpl.design._design import SurveyDesign
from jaxpl.design._replicates import Replicates
from jaxpl.design._supplied import ReplicateWeights
from jaxpl.formula._reading import columns_used
from jaxpl.io._read import read_table
from jaxpl.models._api import glmm, lmm, naive_ml, stagewise
from jaxpl.results._fit import Fit

Flags = dict[str, Any]

_READING = ("text", "missing", "encoding", "delimiter", "decimal", "sheet", "labels")
_DESIGN = ("ids", "strata", "weights", "probs", "fpc", "conditional", "joint", "lonely_psu", "cluster_share", "subset")
_RESAMPLING = ("replicates", "replicate_weights", "n_replicates", "seed", "rho", "scale", "rscales", "center")


def keep_compiled_code() -> None:
    """Use JAX's persistent cache, so that the next run of a like model skips compilation."""
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path("~/.cache").expanduser(), "jaxpl")
    if jax.config.values["jax_compilation_cache_dir"] is None:
        try:
            folder.mkdir(0o700, parents=True, exist_ok=True)
        except OSError:
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def demo() -> Fit:
    """The model and design of Table 10 in Lumley and Huang."""
    design = SurveyDesign(
        datasets.pisa_nz(),
        ["SCHOOLID", "STIDSTD"],
        strata="STRATUM3",
        weights=["W_FSCHWT", "condwt"],
        joint="independent",
    )
    return lmm("PV1MATH ~ ST04Q01 * (PCGIRLS + SMRATIO) + MATHEFF + OPENPS + (1 + ST04Q01 | SCHOOLID)", design)


def _take(flags: Flags, names: Iterable[str]) -> Flags:
    return {name: flags.pop(name) for name in names if name in flags}


def _refuse(flags: Iterable[str], context: str) -> None:
    for name in flags:
        raise InputError(f"--{name.replace('_', '-')} does not apply {context}.")


def _matching(patterns: Iterable[str], header: Iterable[str]) -> list[str]:
    names = list(header)
    found = ([pattern] if pattern in names else fnmatch.filter(names, pattern) or [pattern] for pattern in patterns)
    return [name for matches in found for name in matches]


def _read(
    file: Path, formula: str, reading: Flags, design: Flags, patterns: list[str], imputed: list[str]
) -> pd.DataFrame:
    """Only the columns that the fit uses. Ids stay exact, while zero-padded variables become numbers."""
    ids = [*design.get("ids", ()), *design.get("strata", ()), *columns_used(formula, pd.Index([]))[1]]
    text = [*ids, *reading.pop("text", ())]

    def needed(header: list[str]) -> list[str]:
        variables = [name for name in columns_used(formula, pd.Index([*header, *imputed]))[0] if name not in imputed]
        queried = {word.strip("`") for word in re.findall(r"`[^`]*`|\w+", design.get("subset", ""))}
        weights = [name for flag in ("weights", "probs", "fpc") for name in design.get(flag, ())]
        return [*ids, *weights, *variables, *_matching(patterns, header), *(name for name in header if name in queried)]

    if reading.get("delimiter") in ("tab", "\\t"):
        reading["delimiter"] = "\t"
    data = read_table(file, needed, text=text, **reading)
    for name in data.columns.difference(text):
        if pd.api.types.infer_dtype(data[name]) == "string" and data[name].dropna().str.fullmatch("[-+]?[0-9]+").all():
            data[name] = data[name].astype(float)
    return data.set_axis(pd.RangeIndex(1, len(data) + 1))  # Messages then count rows of data from 1.


def _design(data: pd.DataFrame, flags: Flags) -> SurveyDesign:
    query = flags.pop("subset", None)
    if "cluster_share" in flags:
        _refuse(_take(flags, ("probs", "fpc", "conditional", "joint")), "with --cluster-share")
        weights = flags.pop("weights", [])
        if len(weights) != 1:
            raise InputError("--cluster-share needs the one final weight in --weights.")
        design = SurveyDesign.from_final_weights(data, weight=weights[0], **flags)
    else:
        design = SurveyDesign(data, **flags)
    return design if query is None else design.subset(query)


def _estimator(flags: Flags) -> Callable[..., Fit]:
    name = flags.pop("estimator", "pairwise")
    if flags.get("family") == "gaussian":
        del flags["family"]
    estimators: dict[str, Callable[..., Fit]] = {
        "pairwise": glmm if "family" in flags else lmm,
        "stagewise": stagewise,
        "naive": naive_ml,
    }
    accepted = inspect.signature(estimators[name]).parameters
    if "progress" not in accepted:
        flags.pop("progress", None)
    kind = "" if "family" in flags or name != "pairwise" else " of a linear model"
    _refuse([flag for flag in flags if flag not in accepted], f"to the {name} estimator{kind}")
    if name == "stagewise" and "scaling" not in flags:
        raise InputError("The stagewise estimator needs --scaling.")
    return estimators[name]


def _replicates(data: pd.DataFrame, design: SurveyDesign, flags: Flags) -> Replicates | None:
    method = flags.pop("replicates", None)
    if "replicate_weights" in flags:
        _refuse(_take(flags, ("n_replicates", "seed")), "to --replicate-weights")
        return ReplicateWeights(data[_matching(flags.pop("replicate_weights"), data)], method=method, **flags)
    _refuse(_take(flags, ("scale", "rscales")), "without --replicate-weights")
    if method is None:
        _refuse(flags, "without --replicates")
        return None
    return design.replicates(method, n=flags.pop("n_replicates", None), **flags)


def _relatedness(path: str) -> pd.DataFrame:
    table = read_table(path, lambda header: header)  # Asking by name admits numeric labels and a blank corner.
    return table.set_index(table.columns[0])


def fit(file: Path, flags: Flags) -> Fit:
    """`flags` holds those that were given, under the library's argument names."""
    formula, progress = flags.pop("formula"), flags.get("progress")
    reading, design_flags, resampling = (_take(flags, names) for names in (_READING, _DESIGN, _RESAMPLING))
    estimator = _estimator(flags)
    if "ids" not in design_flags and (estimator is not naive_ml or design_flags or resampling):
        raise InputError("--ids is needed: the columns that identify each stage's units, first stage first.")
    imputed = {
        name: [part.strip() for part in parts.split(",")] for name, parts in flags.get("plausible_values", {}).items()
    }
    patterns = [*resampling.get("replicate_weights", ()), *(part for parts in imputed.values() for part in parts)]
    patterns += [flags["offset"]] if "offset" in flags else []
    data = _read(file, formula, reading, design_flags, patterns, list(imputed))
    if imputed:
        flags["plausible_values"] = {name: _matching(parts, data) for name, parts in imputed.items()}
    if "relmat" in flags:
        flags["relmat"] = {name: _relatedness(path) for name, path in flags["relmat"].items()}
    if flags.get("devices", "").isdigit():
        flags["devices"] = int(flags["devices"])
    if not design_flags:
        return estimator(formula, data, **flags)
    design, center = _design(data, design_flags), _take(resampling, ["center"])
    replicates = _replicates(data, design, resampling)
    if replicates is None:
        _refuse(center, "without replicates")
    result = estimator(formula, design, **flags)
    return result if replicates is None else result.resample(replicates, progress=progress, **center)
