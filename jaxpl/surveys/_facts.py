"""What each survey's files are like. Adding a survey is adding a table here.

Every tuple of names lists alternatives, of which the first that a file has is used, in any letter case.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jaxpl.io._request import spellings

_NUMBER_THEN_STEM = r"PV(?P<number>[0-9]+)(?P<stem>[A-Z]\w*)"
_PISA_SCHOOL = ("CNTSCHID", "SCHOOLID")
Names = tuple[str, ...]


class StageFacts(NamedTuple):
    ids: Names | None  # None means the rows.
    weights: tuple[Names, ...]  # The stage's weight is the product of these.
    strata: Names = ()  # Of a later stage.


class Survey(NamedTuple):
    name: str
    stages: tuple[StageFacts, ...]
    total: Names = ()  # Empty if the user must choose.
    divisor: float = 1  # Of the total weight as stored.
    conditional: bool = True
    strata: Names = ()
    country: Names = ()
    merge_keys: tuple[Names, ...] = ()  # The units that a merged file's rows may stand for, largest first.
    fay_weights: Names = ()  # Patterns.
    n_fay: int = 0
    fay_rho: float = 0
    zones: tuple[Names, Names] | None = None  # The paired jackknife's zone, and the half of it.
    plausible_values: Names = ()  # Patterns with a stem and a number.
    weight_choices: str | None = None  # A pattern for the weights among which the user chooses.
    stage_weight_advice: str = ""
    other_stages: tuple[tuple[StageFacts, ...], ...] = ()  # For files that lack the weights of `stages`.
    labels: Names = ()  # Further columns of text that may look like numbers.
    psus: Names = ()  # They may hold several units of the first stage.
    couples: tuple[str, str] | None = None  # A file that has both these weights takes the second.
    missing_codes: str = ""  # A pattern. They count only where they lie apart from a column's other values.
    restarting: tuple[tuple[Names, Names], ...] = ()  # Labels that restart in each country, and in these columns.


PISA = Survey(
    "PISA",
    (
        # From 2015; 2006 to 2012; 2003; 2000.
        StageFacts(_PISA_SCHOOL, (("W_SCHGRNRABWT", "W_FSCHWT", "SCWEIGHT", "WNRSCHBW"),)),
        StageFacts(None, (("W_FSTUWT",),)),
    ),
    total=("W_FSTUWT",),
    conditional=False,
    strata=("STRATUM",),
    country=("CNT", "CNTRYID", "COUNTRY"),
    merge_keys=(_PISA_SCHOOL, ("CNTSTUID", "STIDSTD")),
    fay_weights=("W_FSTURWT[0-9]+", "W_FSTR[0-9]+"),
    n_fay=80,
    fay_rho=0.5,
    plausible_values=(_NUMBER_THEN_STEM,),
    stage_weight_advice="The school weight is usually in the school file: give that as {merge}. ",
    missing_codes="[789]|9+[5-9]",
)

# ICILS and ICCS add an S, for students, to most of TIMSS's names.
_IEA_SCHOOLS = StageFacts(("IDSCHOOL",), (("WGTFAC1",), ("WGTADJ1", "WGTADJ1S")))
# Classes are drawn with equal probability, so two base weights in one school mean two strata of classes.
_IEA_CLASSES = StageFacts(
    ("IDCLASS",), (("WGTFAC2", "WGTFAC2S"), ("WGTADJ2", "WGTADJ2S")), strata=("WGTFAC2", "WGTFAC2S")
)
_IEA_PUPILS = StageFacts(None, (("WGTFAC3", "WGTFAC3S"), ("WGTADJ3", "WGTADJ3S")))
TIMSS = Survey(
    "TIMSS or PIRLS",
    (_IEA_SCHOOLS, _IEA_CLASSES, _IEA_PUPILS),
    other_stages=(
        (_IEA_SCHOOLS, _IEA_CLASSES._replace(weights=_IEA_CLASSES.weights[:1]), _IEA_PUPILS),  # In early cycles.
        (_IEA_SCHOOLS, _IEA_CLASSES, StageFacts(None, (("WGTADJ3S",),))),  # Whole classes, as in ICCS.
        (_IEA_SCHOOLS, StageFacts(None, (("WGTFAC3S",), ("WGTADJ3S",)))),  # Pupils straight from schools, as in ICILS.
    ),
    total=("TOTWGT", "TOTWGTS"),
    strata=("JKZONE", "JKZONES"),
    country=("IDCNTRY",),
    merge_keys=(("IDSCHOOL",), ("IDCLASS",), ("IDSTUD",)),
    zones=(("JKZONE", "JKZONES"), ("JKREP", "JKREPS", "JKINDIC")),
    plausible_values=("(?P<stem>[A-Z]{6})0(?P<number>[1-5])", _NUMBER_THEN_STEM),
    missing_codes="[789]|9+[6-9]",
    restarting=((("IDSTRATE", "IDSTRATI", "IDCLASS", "IDSTUD"), ()),),
)


def _in_each_file(*numbers: str) -> Names:
    """The women's, men's and household files. A couples' file has the first two."""
    return tuple(f"{prefix}{number}" for prefix in ("v", "mv", "hv") for number in numbers)


DHS = Survey(
    "DHS",
    (StageFacts(_in_each_file("001", "021"), ()), StageFacts(None, ())),
    total=_in_each_file("005"),
    divisor=1e6,
    strata=_in_each_file("022", "023"),
    country=_in_each_file("000"),
    psus=_in_each_file("021"),
    labels=("caseid", "mcaseid", "hhid"),
    couples=("v005", "mv005"),
    stage_weight_advice="For the level weights of Methodological Report 27, give {frame_counts}. ",
    missing_codes="[789]|9+[7-9]|999[4-6]",  # 95 and 96 are answers, such as "95 or more" and "other".
    restarting=((_in_each_file("002"), _in_each_file("001")), (_in_each_file("001", "021", "022", "023", "024"), ())),
)

NHANES = Survey(
    "NHANES",
    (StageFacts(("SDMVPSU",), ()), StageFacts(None, ())),
    strata=("SDMVSTRA",),
    merge_keys=(("SEQN",),),
    weight_choices=r"WT\w+",
    missing_codes="7+|9+",
)


def first_of(alternatives: Names, header: Sequence[str]) -> str | None:
    return next(iter(all_of(alternatives, header)), None)


def all_of(alternatives: Iterable[str], header: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(spelt for name in alternatives for spelt in spellings(name, header)[:1]))


def _number(name: str) -> int:
    return int(re.findall("[0-9]+", name)[-1])


def fay_columns(survey: Survey, header: Sequence[str]) -> list[str]:
    for pattern in survey.fay_weights:
        if found := [name for name in header if re.fullmatch(pattern, name, re.IGNORECASE)]:
            return sorted(found, key=_number)
    return []


def plausible_columns(survey: Survey, header: Sequence[str]) -> dict[str, list[str]]:
    """By stem. A stem's values must be numbered from 1."""
    found: dict[str, dict[int, str]] = defaultdict(dict)
    for pattern, name in itertools.product(survey.plausible_values, header):
        if parts := re.fullmatch(pattern, name, re.IGNORECASE):
            found[parts["stem"].upper()][int(parts["number"])] = name
    return {
        stem: [columns[number] for number in sorted(columns)]
        for stem, columns in found.items()
        if 1 in columns and len(columns) > 1
    }


def id_names(survey: Survey) -> list[str]:
    return [name for stage in survey.stages for name in stage.ids or ()]


def design_columns(survey: Survey, header: Sequence[str]) -> list[str]:
    """Every column that the design might use, but the replicate weights."""
    weights = [
        factor for stages in (survey.stages, *survey.other_stages) for stage in stages for factor in stage.weights
    ]
    others = [survey.total, survey.strata, survey.country, survey.psus, *survey.merge_keys, *(survey.zones or ())]
    return all_of(itertools.chain(id_names(survey), *weights, *others), header)
