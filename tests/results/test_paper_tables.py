"""The table of a paper, in each format."""

import shutil
import subprocess

import docx
import openpyxl
import pandas as pd
import pytest

import jaxpl
from tests import samples
from tests.html_table import html_rows

AWKWARD = r"=1+2 50% & <b>$x_1$ {a} #~^\|"


@pytest.fixture(scope="module")
def fits():
    data = samples.schools()
    design = samples.design(data.assign(kind=data["kind"].replace("c", AWKWARD).replace("a", "0")))
    return {"Null": jaxpl.lmm("y ~ 1 + (1 | school)", design), "Full": jaxpl.lmm("y ~ x * kind + (1 | school)", design)}


@pytest.fixture(scope="module")
def models(fits):
    return jaxpl.compare(fits)


def test_what_the_table_has(fits, models):
    rows = html_rows(models.to_html())
    full = fits["Full"]
    assert 0.001 < full.tidy().set_index("term")["p_value"]["x"] < 0.01
    assert rows["x"] == ["", "", f"{full.coef()['x']:.2f}**", f"({full.se()['x']:.2f})"]
    assert {
        f"kind: {AWKWARD}",
        "x \N{MULTIPLICATION SIGN} kind: b",
        "Variance: Intercept (school)",
        "Residual variance",
    } < set(rows)
    assert float(rows["ICC (school)"][2]) == pytest.approx(full.icc()["estimate"].item(), abs=5e-3)
    assert (rows["Rows"][0], rows["Groups (school)"][0]) == ("230", "40")
    note = list(rows)[-1]
    assert all(words in note for words in ("pairwise likelihood", "w1", "w2", "sandwich", "* p < 0.05"))


def test_the_options(fits, models):
    labels = {"x": "Age", "school": "School", "kind[T.b]": "Second", "Null": "Empty"}
    text = models.to_html(
        labels=labels, order=["kind", "x"], digits=1, stars=False, intervals=True, level=0.9, note="Mine"
    )
    rows = html_rows(text)
    names = list(rows)
    assert names.index("Second") < names.index("Age") < names.index("Intercept") and names[-1] == "Mine"
    assert rows["Age"][3] == "[{:.1f}, {:.1f}]".format(*fits["Full"].confint(0.9).loc["x"])
    assert "ICC (School)" in rows and "Empty" in text and "*" not in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"labels": {"kinds": "Kind"}}, "no such name"),
        ({"order": ["z"]}, "not in the table"),
        ({"digits": -1}, "whole number"),
        ({"stars": [5]}, "p-values"),
        ({"exponentiate": True}, "link"),
    ],
)
def test_bad_options_leave_the_file_alone(models, tmp_path, options, message):
    (path := tmp_path / "table.tex").write_text("before")
    with pytest.raises(jaxpl.InputError, match=message):
        models.to_latex(path, **options)
    assert path.read_text() == "before"


def test_latex(models, tmp_path):
    text = models.to_latex(caption=AWKWARD, label="tab:main_models")
    assert r"\label{tab:main_models}" in text
    assert r"50\% \& \textless{}b\textgreater{}\$x\_1\$ \{a\} \#" in text and r"PCV, \% (school)" in text
    if shutil.which("pdflatex"):
        document = rf"\documentclass{{article}}\usepackage{{booktabs,graphicx}}\begin{{document}}{text}\end{{document}}"
        (tmp_path / "paper.tex").write_text(document)
        subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, check=True, stdin=subprocess.DEVNULL)


def test_word(fits, models, tmp_path):
    models.to_docx(tmp_path / "table.docx", labels={"x": "bell\a"})
    rows = {
        row.cells[0].text: [cell.text for cell in row.cells[1:]]
        for row in docx.Document(tmp_path / "table.docx").tables[0].rows
    }
    assert rows["bell "][3:5] == [f"{fits['Full'].coef()['x']:.2f}", "**"] and f"kind: {AWKWARD}" in rows


def test_a_workbook_has_numbers_and_no_formulas(fits, models, tmp_path):
    models.to_excel(tmp_path / "table.xlsx", labels={"x": AWKWARD})
    sheet = openpyxl.load_workbook(tmp_path / "table.xlsx").active
    (row,) = (row for row in sheet.iter_rows() if row[0].value == AWKWARD)
    assert [cell.value for cell in row[3:]] == pytest.approx([fits["Full"].coef()["x"], fits["Full"].se()["x"]], 1e-13)
    assert not any(cell.data_type == "f" for row in sheet.iter_rows() for cell in row)


def test_a_comparison_has_one_table_and_pandas_has_its_own(models):
    with pytest.raises((TypeError, jaxpl.InputError), match="float_format"):
        models.to_html(float_format="%.1f")
    assert 'class="dataframe"' in pd.DataFrame(models).to_html(float_format="%.1f")


def test_a_tiny_coefficient_is_not_shown_as_zero(data):
    fit = jaxpl.lmm("y ~ x + (1 | school)", samples.design(data.assign(x=1e12 * data["x"])))
    shown = html_rows(jaxpl.compare(fit).to_html())["x"][0]
    assert float(shown.rstrip("*")) == pytest.approx(fit.coef()["x"], rel=0.01, abs=0)


def test_an_interaction_is_one_row_in_either_order(data):
    fits = [jaxpl.lmm(f"y ~ {terms} + (1 | school)", samples.design(data)) for terms in ("x * z", "z * x")]
    (row,) = (
        cells for name, cells in html_rows(jaxpl.compare(fits).to_html()).items() if "\N{MULTIPLICATION SIGN}" in name
    )
    assert row[:2] == row[2:]


def test_levels_with_brackets_and_colons_keep_their_text(data):
    design = samples.design(data.assign(kind=data["kind"].replace({"b": "b[9:30]", "c": "c: [T.x]"})))
    rows = html_rows(jaxpl.compare(jaxpl.lmm("y ~ x * kind + (1 | school)", design)).to_html())
    assert {"kind: b[9:30]", "x \N{MULTIPLICATION SIGN} kind: c: [T.x]"} < set(rows)


def test_many_models_are_split_to_fit_the_page(fits, tmp_path):
    jaxpl.compare({f"Country {number}": fits["Full"] for number in range(25)}).to_docx(tmp_path / "wide.docx")
    tables = docx.Document(tmp_path / "wide.docx").tables
    headings = {cell.text for table in tables for cell in table.rows[0].cells}
    assert max(len(table.columns) for table in tables) < 30 and len(headings - {""}) == 25
