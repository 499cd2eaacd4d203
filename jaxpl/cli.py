"""The command line's flags. The work, and JAX with it, is imported only when there is some to do."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from jaxpl._errors import InputError, JaxplWarning
from jaxpl._version import __version__

__all__ = ["main"]

_NOT_CONVERGED = 3


def _split(_context: click.Context, _option: click.Parameter, value: str | None) -> list[str] | None:
    return None if value is None else [name.strip() for name in value.split(",")]


def _assignments(_context: click.Context, _option: click.Parameter, values: tuple[str, ...]) -> dict[str, str] | None:
    if not all("=" in value for value in values):
        raise click.BadParameter("expected NAME=VALUE")
    return {name.strip(): rest for name, _, rest in (value.partition("=") for value in values)} or None


def _list(flag: str, text: str, metavar: str = "A,B", **settings: Any) -> Callable[..., Any]:
    return click.option(flag, callback=_split, metavar=metavar, help=text, **settings)


def _choice(flag: str, choices: str, text: str) -> Callable[..., Any]:
    return click.option(flag, type=click.Choice(choices.split()), help=text)


def _output_options(command: Callable[..., Any]) -> Callable[..., Any]:
    formats = click.Choice(["text", "json", "csv"])
    command = click.option(
        "--output", "-o", type=click.Path(dir_okay=False, path_type=Path), help="Write here instead of standard output."
    )(command)
    return click.option("--format", "form", type=formats, default="text", show_default=True)(command)


@contextmanager
def _plain_messages() -> Iterator[None]:
    shown: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            click.echo(f"Warning: {message}", err=True)

    with warnings.catch_warnings():
        warnings.simplefilter("always", JaxplWarning)
        warnings.showwarning = show
        try:
            yield
        except BrokenPipeError:
            raise  # click ends quietly on this.
        except (InputError, OSError) as error:
            raise click.ClickException(str(error)) from None
        except MemoryError:
            raise click.ClickException("Out of memory.") from None


def _deliver(make: Callable[[Any], Any], form: str, output: Path | None) -> None:
    if output is not None and not output.exists() and not os.access(output.resolve().parent, os.W_OK):
        raise click.ClickException(f"Cannot write {output}: its folder is missing or read-only.")
    with _plain_messages():
        from jaxpl import _commands
        from jaxpl.io._write import render, write_whole

        _commands.keep_compiled_code()
        result = make(_commands)
        if output is None:
            encoding = sys.stdout.encoding or "utf-8"
            click.echo(render(result, form).encode(encoding, "replace").decode(encoding), nl=False)
        else:
            write_whole(output, render(result, form))
    if not result.converged:
        sys.exit(_NOT_CONVERGED)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="jaxpl")
def main() -> None:
    """Mixed models for complex survey data, by weighted pairwise likelihood."""


@main.command()
@_output_options
def demo(form: str, output: Path | None) -> None:
    """Fit Lumley and Huang's model of PISA 2012 New Zealand."""
    _deliver(lambda commands: commands.demo(), form, output)


@main.command()
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--formula", required=True, help="An lme4 formula, such as 'y ~ x + (1 | school)'.")
@_list("--ids", "The units of each stage, first stage first.")
@_list("--strata", "The strata of the leading stages.")
@_list("--weights", "Each stage's weight.")
@_list("--probs", "Each stage's probability.")
@_list("--fpc", "Each stage's population size.")
@click.option(
    "--conditional/--no-conditional",
    default=None,
    help="Use --no-conditional if each weight includes the earlier stages'.",
)
@_choice("--joint", "auto hajek independent", "Pair probabilities.")
@_choice("--lonely-psu", "fail remove certainty adjust average", "For strata with one PSU.")
@click.option("--cluster-share", type=float, help="Split the one final weight in --weights between stages (0 to 1).")
@click.option("--subset", metavar="QUERY", help="A domain, such as 'age >= 15'.")
@_choice("--estimator", "pairwise stagewise naive", "Default: pairwise.")
@_choice("--scaling", "none size effective gk", "For the stagewise estimator.")
@_choice("--family", "gaussian binomial poisson", "Default: gaussian.")
@_choice("--link", "logit probit log", "Default: logit or log.")
@click.option("--offset", metavar="COLUMN", help="Added to a binomial or Poisson linear predictor.")
@click.option("--nodes", type=int, help="Quadrature nodes per dimension.")
@_choice("--information", "expected observed", "The sandwich's information matrix.")
@click.option(
    "--plausible-values",
    multiple=True,
    callback=_assignments,
    metavar="NAME=A,B",
    help="Columns or patterns that stand for NAME.",
)
@_choice("--pairs", "correlated all", "Which pairs to use.")
@_choice("--cluster-weighting", "pairs units", "What a cluster counts by.")
@click.option(
    "--relmat",
    multiple=True,
    callback=_assignments,
    metavar="FACTOR=FILE",
    help="A relatedness matrix, labelled in its first column and header.",
)
@_choice("--replicates", "jackknife bootstrap brr fay jk1 jk2", "Replicate standard errors by this method.")
@_list("--replicate-weights", "The survey's own columns, or a pattern such as 'W_FSTURWT*'.")
@click.option("--n-replicates", type=int, help="For replicates made from the design.")
@click.option("--seed", type=int, help="For the bootstrap.")
@click.option("--rho", type=float, help="Fay's coefficient.")
@click.option("--scale", type=float, help="Variance factor of --replicate-weights.")
@_list("--rscales", "A further factor for each replicate.", "X,Y")
@_choice("--center", "estimate mean", "The centre of the replicate variance.")
@_choice("--precision", "float64 float32", "Of the pair arithmetic.")
@click.option("--devices", metavar="N|all", help="JAX devices to share the pairs among.")
@click.option("--max-pairs", type=float, help="Refuse more pairs than this.")
@click.option("--max-evaluations", type=int, help="The optimiser's limit.")
@click.option("--progress/--no-progress", default=None, help="Default: for long fits in a terminal.")
@_list("--text", "Further columns that hold labels, not numbers.")
@_list("--missing", "Further codes for missing values.", "X,Y")
@click.option("--encoding", help="Of a text file, such as cp1250.")
@click.option("--delimiter", metavar="CHARACTER", help="Of a text file; 'tab' for a tab.")
@_choice("--decimal", ". ,", "The decimal mark of a text file.")
@click.option("--sheet", help="Of a workbook.")
@click.option("--labels/--no-labels", default=None, help="Whether fully labelled Stata and SPSS columns are factors.")
@_output_options
def fit(file: Path, form: str, output: Path | None, **flags: Any) -> None:
    """Fit a model to FILE: CSV, TSV, Stata, SPSS, SAS, Parquet or Excel.

    The exit status is 1 or 2 for bad input, and 3 if the fit did not converge.
    """
    inputs = [file, *map(Path, (flags["relmat"] or {}).values())]
    if output is not None and output.exists() and any(path.exists() and output.samefile(path) for path in inputs):
        raise click.UsageError("--output would overwrite an input file.")
    given = {name: value for name, value in flags.items() if value is not None}
    _deliver(lambda commands: commands.fit(file, given), form, output)
