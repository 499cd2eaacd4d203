import gzip

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import jaxpl

CLEAN = "id,région,y,n\n007,Nord,1.5,3\n7,Côte,-0.25,\n9007199254740993,Nord,,12\n"
EXPECTED = pd.DataFrame(
    {
        "id": ["007", "7", "9007199254740993"],
        "région": ["Nord", "Côte", "Nord"],
        "y": [1.5, -0.25, np.nan],
        "n": pd.array([3, None, 12]),
    }
)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, *args, name="data.csv", **options):
        (path := tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return jaxpl.read_table(path, *args, **options)

    return read


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "decomposed accents": CLEAN.replace("é", "e\u0301").replace("ô", "o\u0302"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decimal commas": SEMICOLONS,
    "quoted decimal commas": CLEAN.replace("1.5", '"1,5"').replace("-0.25", '"-0,25"'),
    "declared delimiter": "sep=;\n" + SEMICOLONS,
    "title": "Survey of 2020, wave 1\n\n" + CLEAN,
    "padded title": "Survey;;;\nExported;today;;\n;;;\n" + SEMICOLONS,
    "blank rows": "\n" + CLEAN.replace("\n", "\n,,,\n\n"),
    "stray spaces": CLEAN.replace(",", " , ").replace("\n", "\u00a0\n"),
    "NA and dot": CLEAN.replace(",\n", ",NA\n").replace(",,", ",.,"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "row names": ",id,région,y,n\n" + "".join(f"{i},{row}\n" for i, row in enumerate(CLEAN.split()[1:])),
}


@pytest.mark.parametrize("form", SAVED)
def test_text_files_as_people_save_them(read, form):
    pd.testing.assert_frame_equal(read(SAVED[form]), EXPECTED)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-16-be", "utf-16-le", "mac_roman"])
def test_another_encoding_is_never_guessed(read, encoding):
    with pytest.raises(jaxpl.FileError, match="encoding"):
        read(CLEAN.encode(encoding))
    pd.testing.assert_frame_equal(read(CLEAN.encode(encoding), encoding=encoding), EXPECTED)


def test_packing_goes_by_the_ending(read):
    pd.testing.assert_frame_equal(read(gzip.compress(CLEAN.encode()), name="data.csv.gz"), EXPECTED)
    with pytest.raises(jaxpl.FileError, match="ending"):
        read(gzip.compress(CLEAN.encode()))


def test_a_code_page_is_given(read):
    assert read("a,b\nŁódź,1\n".encode("cp1250"), encoding="cp1250")["a"].item() == "Łódź"


def test_a_closing_row_of_totals_is_skipped_aloud(read):
    with pytest.warns(jaxpl.FileWarning, match="totals in line 5"):
        pd.testing.assert_frame_equal(read(CLEAN + "Total,,1.25,15\n"), EXPECTED)
    assert len(read("kind,n\nMen,1\nTotal,2\nMen,3\nTotal,4\n")) == 4


def test_a_closing_note_is_skipped_aloud(read):
    with pytest.warns(jaxpl.FileWarning, match="line 5"):
        pd.testing.assert_frame_equal(read(CLEAN + "Source: a survey\n"), EXPECTED)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("a,b\n1,2.5\n2,3\n\n3,refused\n", {}, "line 5 has 'refused' in column 'b'"),
        ("a,b\n1,25%\n2,30%\n", {}, "line 2 has '25%'"),
        ("a;b\n1;1.234\n2;5.678\n", {}, "decimal point or separate thousands"),
        ("a,b\n1,2\n3,4,5\n6,7\n", {}, "line 3 has 3 cells"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8", {}, "line 4 has 2 cells"),
        ('a,b,c\n1,2,"x\n4,5,y\n7,8,z\n', {}, "quote opened on line 2"),
        ("a,a\n1,2\n", {}, "2 columns are named 'a'"),
        ("1,2\n3,4\n", {}, "column names"),
        ("a,b\n", {}, "no rows of data"),
        ("", {}, "empty"),
        ("id,b\n1.23457E+17,1\n", {"text": ["id"]}, "rounded this id"),
        (CLEAN, {"columns": ["region"]}, "Did you mean 'région'"),
        (b"a,b\n\x81\x8d,1\n", {}, "Give its encoding"),
        (b"PK\x03\x04", {"name": "data.zip"}, "zip"),
        (b"not really", {"name": "data.dta"}, "data.dta: cannot be read"),
    ],
)
def test_an_ambiguous_or_broken_file_names_the_cause(read, content, options, message):
    with pytest.raises(jaxpl.FileError, match=message):
        read(content, **options)


def test_options_settle_what_a_file_cannot(read):
    assert list(read("a;b\n1;1.234\n", decimal=",")["b"]) == [1234]
    assert list(read("a;b\n1,5;1.234\n")["b"]) == [1234]
    assert read("a,b\n1,-99\n2,refused\n3,4\n", missing=[-99, "refused"])["b"].isna().sum() == 2
    assert list(read("a,b\n1.1,1\n1.10,2\n2A,3\n", text="a")["a"]) == ["1.1", "1.10", "2A"]
    assert list(read("a,b,c\n1,2,3\n4,oops,6\n7,8,9\n", ["c", "a"])) == ["c", "a"]
    assert read("a,b\n9007199254740993,1\n,2\n")["a"][0] == 9007199254740993


FRAME = pd.DataFrame(
    {"id": ["007", "7", "8"], "y": [0.1, 0.0, 99.0], "sex": [2.0, 1.0, 2.0], "unused": [1.0, 2.0, 3.0]}
)
LABELS = {"sex": {1: "male", 2: "female"}, "y": {99: "refused"}}
WRITERS = {
    "dta": lambda path: FRAME.astype({"sex": "int8"}).to_stata(path, write_index=False, value_labels=LABELS),
    "sav": lambda path: pyreadstat.write_sav(FRAME, str(path), variable_value_labels=LABELS),
    "xpt": lambda path: pyreadstat.write_xport(FRAME, str(path), file_format_version=5),
    "parquet": FRAME.to_parquet,
    "xlsx": lambda path: FRAME.to_excel(path, index=False, startrow=2),
}


@pytest.mark.parametrize("ending", WRITERS)
def test_other_formats(tmp_path, ending):
    WRITERS[ending](path := tmp_path / f"data.{ending}")
    table = jaxpl.read_table(path, ["id", "y", "sex"], missing=[99])
    assert list(table) == ["id", "y", "sex"]
    assert list(table["id"]) == ["007", "7", "8"]
    np.testing.assert_allclose(table["y"].to_numpy(float, na_value=np.nan), [0.1, 0, np.nan], rtol=1e-14)
    if ending in ("dta", "sav"):
        assert list(table["sex"].cat.categories) == ["male", "female"]
        assert list(jaxpl.read_table(path)["y"]) == [0.1, 0, 99]
    assert list(jaxpl.read_table(path, labels=False)["sex"]) == [2, 1, 2]


def test_declared_missing_codes(tmp_path):
    pyreadstat.write_sav(FRAME, str(tmp_path / "a.sav"), missing_ranges={"y": [99]})
    pyreadstat.write_dta(FRAME.assign(y=[0.1, 0.0, "a"]), str(tmp_path / "a.dta"), missing_user_values={"y": ["a"]})
    for name in ("a.sav", "a.dta"):
        assert list(jaxpl.read_table(tmp_path / name)["y"].isna()) == [False, False, True]


def test_a_workbook_with_two_tables_needs_a_sheet(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as writer:
        FRAME.to_excel(writer, sheet_name="first", index=False)
        FRAME.head(2).to_excel(writer, sheet_name="second", index=False)
    with pytest.raises(jaxpl.FileError, match="'first', 'second'"):
        jaxpl.read_table(path)
    assert len(jaxpl.read_table(path, sheet="second")) == 2
