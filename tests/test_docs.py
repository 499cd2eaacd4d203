"""Run the examples in the README and the docs, on made-up files of the kinds that they read."""

import re
import shlex
from pathlib import Path

import matplotlib
import numpy as np
import pyreadstat
import pytest
from click.testing import CliRunner

import jaxpl
from jaxpl import _commands
from jaxpl.cli import main
from tests import samples

matplotlib.use("agg")

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, generator = tmp_path_factory.mktemp("docs"), np.random.default_rng(0)
    pisa = jaxpl.datasets.pisa_nz()
    halves = generator.choice([0.5, 1.5], (80, pisa["SCHOOLID"].max() + 1))[:, pisa["SCHOOLID"]]
    pisa.assign(**{f"W_FSTURWT{i}": pisa["W_FSTUWT"] * half for i, half in enumerate(halves, 1)}).to_csv(
        folder / "pisa.csv"
    )
    data = samples.schools().assign(
        one=1.0, zone=lambda d: d["school"] // 2, half=lambda d: d["school"] % 2, total=lambda d: d["w1"] * d["w2"]
    )

    def renamed(text):
        return data.assign(**{new: data[old] for new, old in (item.split("=") for item in text.split())})

    stages = "IDSCHOOL=school IDCLASS=school IDSTUD=pupil WGTFAC1=w1 WGTFAC2=one WGTFAC3=w2"
    stages += " WGTADJ1=one WGTADJ2=one WGTADJ3=one"
    pyreadstat.write_sav(renamed(f"{stages} JKZONE=zone JKREP=half TOTWGT=total BSMMAT01=y"), str(folder / "timss.sav"))
    renamed("v001=school v005=total v012=x v022=stratum v133=y").to_stata(folder / "dhs.dta")
    renamed("person=school weight=w1 score=y").assign(year=2018 + data["z"]).to_csv(folder / "visits.csv")
    twins = samples.schools(1, [2] * 100).rename(
        columns={"school": "family", "pupil": "person", "w1": "weight", "y": "height"}
    )
    twins.assign(identical=twins["family"] % 2 == 0).to_csv(folder / "twins.csv")
    return folder


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_the_examples_run_and_converge(page, folder, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.setattr(_commands, "keep_compiled_code", lambda: None)
    names = {}
    for code in blocks(page, "python"):
        exec(code, names)
        assert all(value.converged for value in names.values() if isinstance(value, jaxpl.Fit))
    for command in blocks(page, "sh"):
        if command.startswith("jaxpl fit"):
            result = CliRunner().invoke(main, shlex.split(command.replace("\\\n", " "))[1:])
            assert (result.exit_code, result.stderr) == (0, "")


def test_the_reference_names_everything_public():
    text = "".join((ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("api.md", "research.md"))
    public = [*jaxpl.__all__, *jaxpl.core.__all__, *jaxpl.simulate.__all__, *vars(jaxpl.Fit), *vars(jaxpl.SurveyDesign)]
    assert [name for name in public if not name.startswith("_") and not re.search(rf"\b{name}\b", text)] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_ci_runs_the_readmes_test_command():
    (command,) = [block for block in blocks(ROOT / "README.md", "sh") if "pytest" in block]
    assert command in (ROOT / ".ci" / "run").read_text()
