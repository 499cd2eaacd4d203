import io
import json
import os
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import jaxpl
from jaxpl.cli import main
from tests import samples

DESIGN = "--ids school,pupil --strata stratum --weights w1,w2"


@pytest.fixture
def run(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(flags=DESIGN, formula=samples.SLOPES, table=data, **saving):
        table.to_csv("data.csv", index=False, **saving)
        return CliRunner().invoke(
            main, ["fit", "data.csv", "--formula", formula, *shlex.split(flags)], catch_exceptions=False
        )

    return run


def assert_reports(result, fit):
    assert result.exit_code == 0, result.stderr
    plain = json.loads(result.stdout)
    rows = pd.DataFrame(plain["fixed_effects"] + plain["variance_components"])
    np.testing.assert_allclose(rows[["estimate", "se"]].T, [samples.estimates(fit), samples.errors(fit)], rtol=1e-9)


def test_text_json_and_csv(run, data, slopes_fit):
    fit = jaxpl.lmm(samples.SLOPES, samples.design(data))
    assert run().stdout == f"{fit.summary()}\n"
    assert_reports(run(f"{DESIGN} --format json --encoding utf-16", sep=";", decimal=",", encoding="utf-16"), fit)
    assert_reports(run(f"{DESIGN} --format json --no-efficient"), slopes_fit)
    table = pd.read_csv(io.StringIO(run(f"{DESIGN} --format csv").stdout))
    np.testing.assert_allclose(table["se"], samples.errors(fit), rtol=1e-12)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--estimator stagewise --scaling gk", lambda d: jaxpl.stagewise(samples.SLOPES, d, scaling="gk")),
        ("--estimator naive", lambda d: jaxpl.naive_ml(samples.SLOPES, d)),
        (
            "--subset 'area > 2' --cluster-weighting units",
            lambda d: jaxpl.lmm(samples.SLOPES, d.subset("area > 2"), cluster_weighting="units"),
        ),
        ("--plausible-values 'y=pv*'", lambda d: jaxpl.lmm(samples.SLOPES, d, plausible_values={"y": ["pv1", "pv2"]})),
        (
            "--replicates bootstrap --n-replicates 8 --seed 3",
            lambda d: jaxpl.lmm(samples.SLOPES, d).resample(d.replicates("bootstrap", n=8, seed=3)),
        ),
        (
            "--replicate-weights 'rep*' --replicates fay --rho 0.5",
            lambda d: jaxpl.lmm(samples.SLOPES, d).resample(jaxpl.ReplicateWeights(d.data.filter(like="rep"), rho=0.5)),
        ),
    ],
)
def test_flags_mirror_the_library(run, data, flags, expected):
    data = data.assign(pv1=data["y"], pv2=data["y"] + data["x"] ** 2)
    for number in range(4):
        data[f"rep{number}"] = data["w1"] * data["w2"] * (0.5 + (data["school"] + number) % 4 // 2)
    assert_reports(run(f"{DESIGN} {flags} --format json", table=data), expected(samples.design(data)))


@pytest.mark.slow
def test_final_weights_families_and_relatedness(run, data):
    design = jaxpl.SurveyDesign.from_final_weights(data, "school", "w2", cluster_share=0.5)
    formula, flags = ("I(y > 1) ~ x + (1 | school)", "--ids school --weights w2 --cluster-share 0.5 --format json")
    assert_reports(run(f"{flags} --family binomial", formula), jaxpl.glmm(formula, design, family="binomial"))
    related = pd.DataFrame(np.kron(np.eye(20), [[1, 0.5], [0.5, 1]]))
    related.to_csv("kin.csv")
    assert_reports(
        run(f"{flags} --relmat school=kin.csv", formula), jaxpl.lmm(formula, design, relmat={"school": related})
    )


def test_ids_stay_exact_and_padded_numbers_stay_numbers(run, data):
    padded = data.assign(
        school=[f"{s // 2}" if s % 2 else f"00{s // 2}" for s in data["school"]], x=data["area"].map("{:02}".format)
    )
    assert_reports(
        run(f"{DESIGN} --format json", table=padded),
        jaxpl.lmm(samples.SLOPES, samples.design(data.assign(x=data["area"]))),
    )


def test_names_that_look_like_spreadsheet_formulas_stay_text(run, data):
    result = run(f"{DESIGN} --format csv", samples.SLOPES.replace("x", "`=1+1`"), data.rename(columns={"x": "=1+1"}))
    assert ",'=1+1," in result.stdout


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--ids shool", "Did you mean 'school'"),
        ("--weights w1", "--ids is needed"),
        ("--ids school,pupil --weights w2,w1", "wrong order"),
        (f"{DESIGN} --scaling gk", "--scaling does not apply"),
        (f"{DESIGN} --estimator stagewise", "needs --scaling"),
        (f"{DESIGN} --seed 1", "--seed does not apply"),
        (f"{DESIGN} --output missing/out.txt", "Cannot write"),
        (f"{DESIGN} --output data.csv", "overwrite an input"),
    ],
)
def test_bad_input_gets_a_plain_message(run, flags, message):
    result = run(flags)
    assert result.exit_code in (1, 2)
    assert message in result.stderr
    assert result.stdout == ""


def test_a_failed_fit_warns_and_has_its_own_exit_status(run):
    result = run(f"{DESIGN} --max-evaluations 2")
    assert result.exit_code == 3
    assert result.stderr.startswith("Warning: The fit did not converge")


def test_an_output_file_is_written_whole_or_not_at_all(run, tmp_path, monkeypatch):
    assert run(f"{DESIGN} --output out.txt").stdout == ""
    before = (tmp_path / "out.txt").read_text(encoding="utf-8")
    assert "Fixed effects" in before

    def full(_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert "No space left" in run(f"{DESIGN} --format json --output out.txt").stderr
    assert (tmp_path / "out.txt").read_text(encoding="utf-8") == before
    assert sorted(path.name for path in tmp_path.iterdir()) == ["data.csv", "out.txt"]


@pytest.mark.parametrize("name", ["other.csv", "other.dta", "other.xlsx", "other.txt"])
def test_an_output_never_replaces_data(run, data, tmp_path, name):
    write = {"dta": data.to_stata, "xlsx": data.to_excel}.get(name.split(".")[1], data.to_csv)
    write(path := tmp_path / name)
    before = path.read_bytes()
    result = run(f"{DESIGN} --output {name}")
    assert result.exit_code == 2 and "data" in result.stderr and path.read_bytes() == before


@pytest.mark.parametrize("name", ["out.csv", "out.xlsx", "out.json", "out.tex"])
def test_an_output_replaces_an_earlier_result_unless_the_fit_failed(run, tmp_path, name):
    assert [run(f"{DESIGN} --output {name}").exit_code for _ in range(2)] == [0, 0]
    before = (tmp_path / name).read_bytes()
    assert "left as it was" in run(f"{DESIGN} --output {name} --max-evaluations 2").stderr
    assert (tmp_path / name).read_bytes() == before


@pytest.mark.parametrize("arguments", [["--help"], ["--version"], ["fit", "--help"]])
def test_help_and_version_do_not_import_jax(arguments):
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxpl", *arguments], capture_output=True, text=True, check=True
    )
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "jaxpl.cli" in imported
    assert not {"jax", "pandas"} & imported


@pytest.mark.slow
def test_the_demo_prints_the_readmes_summary_and_keeps_its_compiled_code(tmp_path):
    environment = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "PYTHONUTF8": "1"}
    result = subprocess.run(
        [sys.executable, "-m", "jaxpl", "demo"], env=environment, capture_output=True, encoding="utf-8", check=True
    )
    assert "Fixed effects" in result.stdout
    assert result.stdout in (samples.DATA.parent.parent / "README.md").read_text(encoding="utf-8")
    assert any((tmp_path / "jaxpl").iterdir())


def side_by_side(tmp_path, *flags):
    data = samples.schools()
    data.assign(z=data["z"].where(data["pupil"] % 9 > 0)).to_csv(tmp_path / "holes.csv", index=False)
    formulas = ["--formula", "y ~ x + (1 | school)", "--formula", samples.INTERCEPT]
    words = ["fit", tmp_path / "holes.csv", "--ids", "school", "--weights", "w1", *formulas, *flags]
    return CliRunner().invoke(main, list(map(str, words)))


def test_several_formulas_on_their_own_rows_or_the_same(tmp_path):
    assert "different rows (230, 204)" in side_by_side(tmp_path).stderr
    result = side_by_side(tmp_path, "--same-rows", "--label", "x=Age")
    assert result.stderr == "" and all(words in result.stdout for words in ("Model 2", "Age", "PCV"))
    models = json.loads(side_by_side(tmp_path, "--same-rows", "--format", "json").stdout)["models"]
    assert [model["formula"] for model in models] == ["y ~ x + (1 | school)", samples.INTERCEPT]


@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("a.CSV", b"model,part"),
        ("a.json", b"{"),
        ("a.tex", b"% Needs"),
        ("a.html", b"<table"),
        ("a.docx", b"PK"),
        ("a.xlsx", b"PK"),
    ],
)
def test_the_outputs_name_gives_its_format(tmp_path, name, start):
    assert side_by_side(tmp_path, "--same-rows", "-o", tmp_path / name).exit_code == 0
    assert (tmp_path / name).read_bytes().startswith(start)


@pytest.mark.parametrize("flags", [[], ["--along", "x,kind"]])
def test_a_plot_goes_to_a_file(tmp_path, flags):
    assert side_by_side(tmp_path, "--same-rows", "--plot", tmp_path / "a.png", *flags).exit_code == 0
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--format", "docx"], "needs --output"),
        (["--format", "csv", "--digits", "2"], "do not apply to csv"),
        (["--format", "latex", "--r-squared"], "needs the format"),
        (["--along", "x"], "needs --plot"),
        (["--plot", "a.txt"], "must end in"),
        (["--formula", "kind ~ x + (1 | school)"], "--family ordinal"),
    ],
)
def test_requests_that_cannot_be_met(tmp_path, flags, message):
    result = side_by_side(tmp_path, *flags)
    assert result.exit_code and message in result.stderr
