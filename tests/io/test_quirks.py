"""The quirks of agencies' files."""

import gzip
import re
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars
import pyarrow
import pyreadstat
import pytest

import jaxpl
from jaxpl._columns import as_frame
from tests import samples

FRAME = pd.DataFrame({"age": [7.0, 9, 30, 41], "answer": [1.0, 7, 9, 2], "score": np.float32([1.5, 99.9, 2, 3])})
WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False, sep=";", decimal=","),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False),
    "sav": pyreadstat.write_sav,
    "xpt": lambda frame, path: pyreadstat.write_xport(frame, path, file_format_version=8),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
}


@pytest.fixture(params=WRITERS)
def path(request, tmp_path):
    WRITERS[request.param](FRAME, str(path := tmp_path / f"data.{request.param}"))
    return path


def test_missing_codes_by_column_and_by_value(path):
    data = jaxpl.read_table(path, missing={"ANSWER": [7, "9"], "score": [99.9]})
    assert data.count().to_dict() == {"age": 4, "answer": 2, "score": 3}


def test_one_list_of_codes_says_what_it_blanked(path):
    with pytest.warns(jaxpl.FileWarning, match="age.*2.*answer.*2"):
        assert jaxpl.read_table(path, missing=[7, 9]).count().tolist() == [2, 2, 4]


def test_any_format_may_be_packed_and_its_columns_named_in_any_case(path):
    (packed := path.with_name(f"{path.name}.gz")).write_bytes(gzip.compress(path.read_bytes()))
    with zipfile.ZipFile(path.with_suffix(".zip"), "w") as archive:
        archive.write(path, path.name)
    for source in (packed, path.with_suffix(".zip")):
        assert jaxpl.read_table(source, ["AGE"])["AGE"].tolist() == [7, 9, 30, 41]


def test_a_labelled_stata_file_and_an_xpt_file_give_pyreadstats_numbers(survey_files):
    for name, read in (("ZZMR61FL.DTA", pyreadstat.read_dta), ("DEMO_G.xpt", pyreadstat.read_xport)):
        found = jaxpl.read_table(survey_files / name, labels=False)
        pd.testing.assert_frame_equal(found.astype(float), read(str(survey_files / name))[0].astype(float))


def test_labelled_columns_in_subsets_and_models(survey_files):
    men = jaxpl.read_table(survey_files / "ZZMR61FL.DTA")
    design, urban = jaxpl.SurveyDesign(men, "mv001"), (samples.read("survey_dhs")["mv025"] == 1).sum()
    for query in ("mv025 != 2", "mv025 == 'urban'", "mv025 in [1]"):
        assert jaxpl.lmm("mv133 ~ (1 | mv001)", design.subset(query)).n_obs == urban
    with pytest.raises(jaxpl.InputError, match=r"urban.*rural"):
        design.subset("mv025 != 'town'")
    with pytest.raises(jaxpl.FormulaError, match=r"98.*don't know"):
        jaxpl.lmm("mv133 ~ mv201 + (1 | mv001)", design)


def test_two_codes_with_one_label_and_a_stata_year(tmp_path):
    frame = pd.DataFrame({"e": np.int8([1, 2, 3]), "year": pd.to_datetime(["2001", "2002", "2003"])})
    labels = {"e": {1: "main", 2: "other", 3: "other"}}
    frame.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels, convert_dates={"year": "ty"})
    data = jaxpl.read_table(tmp_path / "a.dta")
    assert (data["e"].nunique(), data["year"].tolist()) == (3, [2001, 2002, 2003])


def test_namibia(tmp_path):
    (tmp_path / "a.csv").write_text('country,v\n"KE",1\n"NA",NA\n')
    assert jaxpl.read_table(tmp_path / "a.csv").count().tolist() == [2, 1]


def test_a_workbook_with_a_read_me_a_stale_dimension_and_typed_commas(tmp_path):
    book = openpyxl.Workbook()
    book.active.title, book.active["A1"] = "Read me", "The data are on the next sheet."
    sheet = book.create_sheet("Data")
    for row in [("id", "y"), *((i, i + 0.5) for i in range(20)), (20, "20,5")]:
        sheet.append(row)
    book.save(tmp_path / "good.xlsx")
    with zipfile.ZipFile(tmp_path / "good.xlsx") as source, zipfile.ZipFile(tmp_path / "a.xlsx", "w") as target:
        for name in source.namelist():
            target.writestr(name, re.sub(rb"<dimension [^>]*/>", b'<dimension ref="A1:B5"/>', source.read(name)))
    np.testing.assert_array_equal(jaxpl.read_table(tmp_path / "a.xlsx")["y"], np.arange(21) + 0.5)


def test_a_formula_without_a_stored_value_is_no_missing_value(tmp_path):
    book = openpyxl.Workbook()
    for row in [("id", "y"), (1, 2.5), (2, "=B2*2"), (3, 4.5)]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(jaxpl.FileError, match=r"row 3 has a formula.*'y'"):
        jaxpl.read_table(tmp_path / "a.xlsx")
    assert jaxpl.read_table(tmp_path / "a.xlsx", ["id"])["id"].tolist() == [1, 2, 3]


def test_an_xpt_file_that_ends_in_blank_text(tmp_path):
    frame = pd.DataFrame({"a": np.arange(10.0), "s": ["x" * 8] * 9 + [""], "b": np.arange(10.0)})
    pyreadstat.write_xport(frame, str(tmp_path / "a.xpt"), file_format_version=5)
    assert jaxpl.read_table(tmp_path / "a.xpt")["b"].tolist() == list(range(10))


@pytest.mark.parametrize("ending", ["rds", "rda"])
def test_r_files_are_refused_by_name(tmp_path, ending):
    (path := tmp_path / f"a.{ending}").write_bytes(gzip.compress(b"X\n\0\0\0\3"))
    with pytest.raises(jaxpl.FileError, match=r"\bR\b"):
        jaxpl.read_table(path)


@pytest.mark.slow
def test_polars_keeps_its_level_order_without_pyarrow():
    script = """import sys; sys.modules['pyarrow'] = None
import polars, jaxpl
frame = polars.DataFrame({'g': [1, 2], 'f': polars.Series(['high', 'low'], dtype=polars.Enum(['low', 'high']))})
print(*jaxpl.SurveyDesign(frame, 'g').data['f'].cat.categories)"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "low high\n"


def test_na_is_a_code_among_codes_in_a_column_of_text(tmp_path):
    (tmp_path / "a.csv").write_text("region,name,id\nNA,NA,NA\nEMEA,Oslo,s2\nAPAC,Lima,s3\n")
    with pytest.warns(jaxpl.FileWarning) as caught:
        table = jaxpl.read_table(tmp_path / "a.csv", text=["region", "name", "id"])
    assert table.iloc[0].isna().tolist() == [False, True, True]
    assert ["kept as a code" in str(warning.message) for warning in caught] == [True, False]
    assert jaxpl.read_table(tmp_path / "a.csv", "region", text="region", missing=["NA"])["region"].isna().sum() == 1


def test_value_labels_come_through_parquet(tmp_path, data):
    data["years"] = np.where(data["pupil"] % 30, 12 + data["pupil"] % 9, 98).astype("int8")
    data.to_stata(tmp_path / "a.dta", value_labels={"years": {98: "don't know"}})
    jaxpl.read_table(tmp_path / "a.dta").to_parquet(tmp_path / "a.parquet")
    with pytest.raises(jaxpl.FormulaError, match="don't know"):
        jaxpl.lmm("y ~ years + (1 | school)", samples.design(jaxpl.read_table(tmp_path / "a.parquet")))
    assert jaxpl.read_table(tmp_path / "a.parquet", missing={"years": "don't know"})["years"].max() == 20


@pytest.mark.parametrize("kind", ["polars", "pyarrow"])
def test_long_ids_with_a_null_stay_distinct(kind):
    columns = {"id": [None, 10**16 + 1, 10**16 + 2], "size": [0.5, None, 1e17]}
    frame = as_frame(polars.DataFrame(columns) if kind == "polars" else pyarrow.table(columns))
    assert frame["id"][1:].tolist() == columns["id"][1:]
    assert frame["size"].dtype == float
