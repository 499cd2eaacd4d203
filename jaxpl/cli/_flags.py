"""The commands' flags, in groups. The estimators' come from their one declaration."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from jaxpl._options import FIELDS, Rule

FORMATS = {
    ".csv": "csv",
    ".json": "json",
    ".tex": "latex",
    ".html": "html",
    ".htm": "html",
    ".docx": "docx",
    ".xlsx": "xlsx",
}
_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


def split(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _assignments(_context: click.Context, _option: click.Parameter, values: tuple[str, ...]) -> dict[str, str] | None:
    if not all("=" in value for value in values):
        raise click.BadParameter("expected NAME=VALUE")
    return {name.strip(): rest for name, _, rest in (value.partition("=") for value in values)} or None


def _flag(name: str, text: str, convert: Callable[[Any], Any] | None = None, **settings: Any) -> click.Option:
    """Every flag is None unless it is given."""
    if convert is not None:
        settings["callback"] = lambda _context, _option, value: convert(value) if value else None
    return click.Option([f"--{name.replace('_', '-')}"], help=text, **settings)


def _list(name: str, text: str, metavar: str = "A,B") -> click.Option:
    return _flag(name, text, split, metavar=metavar)


def _choice(name: str, choices: str, text: str) -> click.Option:
    return _flag(name, text, type=click.Choice(choices.split()))


def _switch(name: str, text: str) -> click.Option:
    flag = name.replace("_", "-")
    return click.Option([f"--{flag}/--no-{flag}"], default=None, help=text)


def _of_option(name: str, rule: Rule, text: str) -> click.Option:
    if rule.kind == "switch":
        return _switch(name, text)
    if rule.kind == "choice":
        return _choice(name, " ".join(rule.choices), text)
    if rule.kind == "assignments":
        return _flag(name, text, multiple=True, callback=_assignments, metavar=rule.metavar)
    kind = {"integer": int, "number": float}.get(rule.kind, str)
    return _flag(name, text, split if rule.kind == "names" else None, type=kind, metavar=rule.metavar)


SURVEY = [
    _choice(
        "survey",
        "pisa timss pirls icils iccs dhs nhanes",
        "Take the design, replicates and plausible values from the file.",
    ),
    _flag(
        "merge",
        "With --survey: a file of schools or pupils, or another NHANES component.",
        list,
        type=_FILE,
        multiple=True,
    ),
    _choice("jackknife", "both one", "The halves of a zone that make replicates. By default the study's own."),
    _flag("frame_counts", "DHS: a table of census counts by stratum, for level weights.", type=_FILE),
    _flag("households", "DHS: households in the country.", type=float),
    _flag("completed_households", "DHS: households interviewed.", type=float),
    _list("alpha", "DHS: the level weights' alpha. Several give a sensitivity table.", "X,Y"),
]
DESIGN = [
    _list("ids", "The units of each stage, first stage first. The last may be None, for the rows."),
    _list("strata", "The strata of the leading stages."),
    _list("weights", "Each stage's weight, or with --cluster-share the total."),
    _list("probs", "Each stage's probability."),
    _list("fpc", "Each stage's population size."),
    _switch("conditional", "Use --no-conditional if each weight includes the earlier stages'."),
    _choice("joint", "auto hajek independent", "Pair probabilities."),
    _choice("lonely_psu", "fail remove certainty adjust average", "For strata with one PSU."),
    _flag("waves", "For a panel in long form: each row's wave.", metavar="COLUMN"),
    _flag("wave_weights", "Each row's longitudinal weight.", metavar="COLUMN"),
    _flag("cluster_share", "Split the total weight between stages (0 to 1).", type=float),
]
DOMAIN_FLAGS = [
    _flag("subset", "A domain, such as 'age >= 15'.", metavar="QUERY"),
    _flag("by", "Fit each level of a column, such as the country, on its own.", metavar="COLUMN"),
]
ESTIMATOR = [
    _choice(
        "estimator", "pairwise stagewise naive glm", "By default pairwise. glm is for a model with no random term."
    ),
    *(
        _of_option(name, field.metadata["rule"], field.metadata["help"])
        for name, field in FIELDS.items()
        if name != "predictors"
    ),
]
RESAMPLING = [
    _choice("replicates", "jackknife bootstrap brr fay sdr jk1 jk2", "Replicate standard errors by this method."),
    _flag("no_replicates", "Keep the sandwich, although the survey has replicates.", bool, is_flag=True),
    _list("replicate_weights", "The survey's own columns, or a pattern such as 'W_FSTURWT*'."),
    _flag("n_replicates", "For replicates made from the design.", type=int),
    _flag("seed", "For the bootstrap.", type=int),
    _flag("rho", "Fay's coefficient.", type=float),
    _flag("scale", "Variance factor of --replicate-weights.", type=float),
    _list("rscales", "A further factor for each replicate.", "X,Y"),
    _choice("center", "estimate mean", "The centre of the replicate variance."),
]
EXTRAS = [
    _flag("design_test", "Also test whether the weights change the fixed effects.", bool, is_flag=True),
    _flag("variance_test", "Also test that a variance is 0.", list, multiple=True, metavar="[TERM|]GROUP"),
    _flag("marginal_effects", "Also give average marginal effects.", bool, is_flag=True),
    _flag("r_squared", "Also give the marginal and conditional R squared.", bool, is_flag=True),
    _flag("median_odds_ratio", "Also give the median odds ratio.", bool, is_flag=True),
]
READING = [
    _list("text", "Further columns that hold labels, not numbers."),
    _flag(
        "missing",
        "Further codes for missing values, in one column or in all of the model's. May be repeated.",
        list,
        multiple=True,
        metavar="[COLUMN=]X,Y",
    ),
    _flag("encoding", "If it is not UTF-8: cp1252 or utf-16, for example."),
    _flag("delimiter", "Of a text file; 'tab' for a tab.", metavar="CHARACTER"),
    _choice("decimal", ". ,", "The decimal mark of a text file."),
    _flag("sheet", "Of a workbook."),
    _switch("labels", "Whether fully labelled Stata and SPSS columns are factors."),
]
TABLE = [
    click.Option(
        ["--label", "labels_of_table"],
        help="The table's text for a variable, row, group or model. May be repeated.",
        multiple=True,
        callback=_assignments,
        metavar="NAME=TEXT",
    ),
    _list("order", "The rows or variables that come first in the table."),
    _flag("digits", "The table's decimals.", type=int),
    _switch("stars", "Mark p-values below 0.05, 0.01 and 0.001. On by default."),
    _switch(
        "references", "Give each factor's reference level a row. By default all but a plain difference's have one."
    ),
    _flag("exponentiate", "Give odds, rate or hazard ratios in the table.", bool, is_flag=True),
    _switch("intervals", "Give intervals in the table, in place of standard errors."),
    _flag("caption", "Of the table."),
]
PLOT = [
    _flag(
        "plot",
        "Also draw the estimates, to a .png, .svg or .pdf file.",
        type=click.Path(dir_okay=False, path_type=Path),
    ),
    _list("along", "Draw the last model's average predictions instead: along a column, with lines for any others."),
]
OUTPUT = [
    click.Option(
        ["--format", "form"],
        type=click.Choice(["text", *dict.fromkeys(FORMATS.values())]),
        help="By default that of the output's name, and otherwise text. The last four are a paper's table.",
    ),
    click.Option(
        ["--output", "-o"],
        type=click.Path(dir_okay=False, path_type=Path),
        help="Write here instead of standard output.",
    ),
]
FIT = [
    click.Argument(["file"], type=_FILE),
    _flag(
        "formula",
        "An lme4 formula, such as 'y ~ x + (1 | school)'. Repeat it for models side by side.",
        list,
        required=True,
        multiple=True,
    ),
    _flag("same_rows", "Fit every formula to the rows that all of them can use.", bool, is_flag=True),
    *SURVEY,
    *DESIGN,
    *DOMAIN_FLAGS,
    *ESTIMATOR,
    *RESAMPLING,
    *EXTRAS,
    *READING,
    *TABLE,
    *PLOT,
    *OUTPUT,
]

DESCRIBE = [
    click.Argument(["file"], type=_FILE),
    _flag(
        "columns",
        "The columns to describe. C(name) gives the shares of a number's values.",
        required=True,
        metavar="A,B",
    ),
    _flag("by", "The column that holds the groups.", metavar="COLUMN"),
    *SURVEY,
    *DESIGN,
    DOMAIN_FLAGS[0],
    *(flag for flag in ESTIMATOR if flag.name in ("plausible_values", "allow")),
    *(flag for flag in RESAMPLING if flag.name != "center"),
    *READING,
    *(flag for flag in TABLE if flag.name not in ("stars", "references", "exponentiate")),
    *OUTPUT,
]

Flags = dict[str, Any]


def given(flags: Flags, group: list[click.Option]) -> Flags:
    """Those of a group's flags that were given, under the library's names."""
    return {str(flag.name): flags[str(flag.name)] for flag in group if flags.get(str(flag.name)) is not None}
