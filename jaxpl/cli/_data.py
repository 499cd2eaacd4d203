"""Read the columns that a command needs, and make its design."""

import fnmatch
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jaxpl._errors import InputError, option
from jaxpl._options import Options
from jaxpl.cli._flags import Flags, split
from jaxpl.design._survey_design import SurveyDesign
from jaxpl.estimators._specify import check_complete
from jaxpl.expressions._query import queried_columns
from jaxpl.formula._reading import columns_used
from jaxpl.io._read import make_request, read_request
from jaxpl.io._request import MissingCodes, folded, spellings
from jaxpl.models._outcome import predictors_of
from jaxpl.models._residual_model import residual_request
from jaxpl.surveys import _agencies


class Needs(NamedTuple):
    """What reads columns, beside the design."""

    formulas: list[str]
    subset: str | None
    labels: list[str]  # Columns of ids.
    numbers: list[str]
    replicates: list[str]  # Patterns, as are the next.
    imputed: dict[str, list[str]]
    parts: Options  # The family, and the options that hold formulas.

    def columns(self, header: Sequence[str]) -> list[str]:
        names = _AnyCase([*header, *self.imputed])
        used = (columns_used(written, names, predictors_of(written, self.parts))[0] for written in self.formulas)
        variables = [name for of_formula in used for name in of_formula if name not in self.imputed]
        queried = (
            [name for name in queried_columns(self.subset, names) if name != "index" or name in names]
            if self.subset
            else []
        )
        residuals = residual_request(self.parts, names)
        variables += [*residuals.variables, *residuals.group]
        patterns = [self.replicates, *self.imputed.values()]
        return [
            *self.labels,
            *variables,
            *queried,
            *self.numbers,
            *(name for pattern in patterns for name in matching(pattern, header)),
        ]


class _AnyCase(list[str]):
    def __contains__(self, name: object) -> bool:
        return bool(spellings(str(name), self))


def refuse(flags: Iterable[str], context: str) -> None:
    for name in flags:
        raise InputError(f"{option(name)} does not apply {context}.")


def matching(patterns: Sequence[str], header: Iterable[str]) -> list[str]:
    names, found = list(header), []
    for pattern in patterns:
        matches = spellings(pattern, names) or fnmatch.filter(names, pattern)
        found += matches or [name for name in names if fnmatch.fnmatchcase(folded(name), folded(pattern))] or [pattern]
    if len(found) > len(patterns):
        check_complete(found, names, f"The pattern {','.join(patterns)}")
    return found


def _missing_codes(given: Sequence[str]) -> MissingCodes:
    codes = MissingCodes([code for text in given if "=" not in text for code in split(text)])
    for name, _, share in (text.rpartition("=") for text in given if "=" in text):
        codes.by_column[name.strip()] = (*codes.by_column.get(name.strip(), ()), *split(share))
    return codes


def _reading(flags: Flags) -> Flags:
    tab = {"delimiter": "\t"} if flags.get("delimiter") in ("tab", "\\t") else {}
    return flags | tab | {"missing": _missing_codes(flags.get("missing", ()))}


def _ids(names: Sequence[str]) -> list[str | None]:
    return [*names[:-1], None if names[-1] in ("None", "") else names[-1]]


def read_columns(file: Path, needs: Needs, design: Flags, reading: Flags) -> pd.DataFrame:
    """Ids stay exact, while zero-padded variables become numbers."""
    ids = [*filter(None, _ids(design.get("ids", [""]))), *design.get("strata", ()), *needs.labels]
    weights, reading = (
        [name for flag in ("weights", "probs", "fpc") for name in design.get(flag, ())],
        _reading(reading),
    )
    weights += filter(None, map(design.get, ("waves", "wave_weights")))
    text = [*ids, *reading.pop("text", ())]

    def needed(header: list[str]) -> list[str]:
        columns = [*ids, *weights, *needs.columns(header)]
        replicates = [
            name for name in columns if any(fnmatch.fnmatchcase(folded(name), folded(p)) for p in needs.replicates)
        ]
        reading["missing"].spared.update(map(folded, [*ids, *weights, *replicates]))
        return columns

    data = read_request(make_request(file, needed, text=text, **reading))
    for name in (name for name in data.columns if folded(name) not in map(folded, text)):
        if pd.api.types.infer_dtype(data[name]) == "string" and data[name].dropna().str.fullmatch("[-+]?[0-9]+").all():
            data[name] = data[name].astype(float)
    return data.set_axis(pd.RangeIndex(1, len(data) + 1))  # Messages then count rows of data from 1.


def _total_weight(flags: Flags, context: str) -> Flags:
    if len(flags.get("weights", ())) != 1:
        raise InputError(f"{context} needs the one final weight in --weights.")
    return {
        "weight" if name == "weights" else name: value[0] if name == "weights" else value
        for name, value in flags.items()
    }


def plain_design(data: pd.DataFrame, flags: Flags) -> SurveyDesign:
    flags = flags | {"ids": _ids(flags["ids"])}
    if "cluster_share" not in flags:
        return SurveyDesign(data, **flags)
    refuse(flags.keys() & {"probs", "fpc", "conditional", "joint", "waves", "wave_weights"}, "with --cluster-share")
    return SurveyDesign.from_final_weights(data, **_total_weight(flags, "--cluster-share"))


def survey_design(file: Path, needs: Needs, survey: Flags, design: Flags, reading: Flags, replicates: bool) -> Any:
    """A design, or a dictionary of them for several values of alpha."""
    name, flags = (
        re.sub("pirls|icils|iccs", "timss", survey["survey"]),
        {k: v for k, v in survey.items() if k != "survey"} | design,
    )
    refuse(flags.keys() & {"probs", "fpc", "waves", "wave_weights"}, "with --survey")
    if survey["survey"] in ("icils", "iccs"):
        flags.setdefault("jackknife", "one")
    if "weights" in flags and (name == "nhanes" or flags.keys() & {"cluster_share", "frame_counts"}):
        flags = _total_weight(flags, "This design")
    if len(flags.get("strata", [""])) != 1:
        raise InputError("With --survey, --strata takes one column.")
    try:
        alphas = [float(text) for text in flags.get("alpha", ())]
    except ValueError:
        raise InputError(f"--alpha takes numbers from 0 to 1, not {','.join(flags['alpha'])}.") from None
    changed = {
        "ids": _ids(flags.get("ids", [""])),
        "strata": flags.get("strata", [""])[0],
        "alpha": alphas[0] if len(alphas) == 1 else alphas,
    }
    flags |= {key: value for key, value in changed.items() if key in flags}
    columns = needs._replace(replicates=[], imputed={}).columns([])
    return getattr(_agencies, name)(file, **flags, **_reading(reading), columns=columns, replicates=replicates)
