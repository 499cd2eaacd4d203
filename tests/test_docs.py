"""Run the examples in the README and the docs, on made-up files of the kinds that they read."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import jaxpl
from jaxpl.cli import main
from tests import samples

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture(scope="module")
def folder(survey_files):
    data = samples.schools()
    visits = data.rename(columns={"school": "person", "w1": "weight", "y": "score"})
    visits.assign(year=2018 + data["z"]).to_csv(survey_files / "visits.csv")
    twins = samples.schools(1, [2] * 100).rename(
        columns={"school": "family", "pupil": "person", "w1": "weight", "y": "height"}
    )
    twins.assign(identical=twins["family"] % 2 == 0).to_csv(survey_files / "twins.csv")
    samples.read("panel").pivot(index=["stratum", "psu", "person", "x"], columns="wave", values=["y", "weight"]).pipe(
        lambda wide: wide.set_axis([f"{name}{wave}" for name, wave in wide], axis=1)
    ).rename(columns=lambda name: name.replace("y", "score")).rename_axis(index={"psu": "school"}).to_csv(
        survey_files / "panel.csv"
    )
    births = samples.read("open").assign(v001=lambda d: d["g"], v022=lambda d: d["h"], v005=lambda d: 1e6 * d["w1"])
    births = births.assign(
        b7=(12 * births["time"]).round().where(births["time"] < 1), v008=1400, b3=1380 - births["id"] % 30
    )
    births.assign(
        caseid=births["id"],
        b4=np.where(births["x"] > 0, "male", "female"),
        v025=np.where(births["g"] % 3, "rural", "urban"),
    ).to_csv(survey_files / "births.csv")
    return survey_files


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_the_examples_run_quietly_and_converge(page, folder, monkeypatch):
    monkeypatch.chdir(folder)
    names = {}
    for code in blocks(page, "python"):
        exec(code, names)
        assert all(value.converged for value in names.values() if isinstance(value, jaxpl.Fit))
    for command in blocks(page, "sh"):
        if command.startswith("jaxpl "):
            result = CliRunner().invoke(main, shlex.split(command.replace("\\\n", " "))[1:])
            assert (result.exit_code, result.stderr) == (0, "")


def test_the_reference_names_everything_public():
    text = "".join((ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("api.md", "research.md"))
    public = [
        *jaxpl.__all__,
        *jaxpl.core.__all__,
        *jaxpl.simulate.__all__,
        *jaxpl.surveys.__all__,
        *vars(jaxpl.Fit),
        *vars(jaxpl.SurveyDesign),
    ]
    assert [name for name in public if not name.startswith("_") and not re.search(rf"\b{name}\b", text)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_ci_runs_the_readmes_test_command():
    (command,) = [block for block in blocks(ROOT / "README.md", "sh") if "pytest" in block]
    assert command in (ROOT / ".ci" / "run").read_text()
