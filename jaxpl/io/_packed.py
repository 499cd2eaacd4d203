"""Tell a file's format, and unpack it if it is compressed."""

import bz2
import gzip
import lzma
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

from jaxpl._errors import first_few
from jaxpl.io._request import Request

_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_ZIP = b"PK\x03\x04"
_BY_START = {
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"PAR1": "parquet",
    b"HEADER RECORD*******LIB": "xpt",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
    b"**COMPRESSED**": "cport",
    b"\xd0\xcf\x11\xe0": "xls",
    b"ARROW1": "feather",
    b"X\n\x00\x00\x00": "rds",
    **{b"RD" + kind + version + b"\n": "rda" for kind in (b"X", b"A") for version in (b"2", b"3")},
}
_SAME_AS = {"zsav": "sav", "pq": "parquet", "xlsm": "xlsx", "rdata": "rda", "arrow": "feather", "xport": "xpt"}
_FROM_R = "In R, save the table with haven::write_dta or write.csv"
_UNREADABLE = {
    "rda": f"an R data file (.rda). {_FROM_R}",
    "rds": f"an R data file (.rds). {_FROM_R}",
    "cport": "a SAS CPORT file, which only SAS reads. Export it as XPT or .sas7bdat",
    "xls": "an old Excel workbook (.xls). Save it as .xlsx or CSV",
    "xlsb": "a binary Excel workbook (.xlsb). Save it as .xlsx or CSV",
    "ods": "an OpenDocument spreadsheet (.ods). Save it as .xlsx or CSV",
    "feather": "an Arrow (Feather) file. Save it as Parquet",
    "json": "a JSON file. Save the table as CSV or Parquet",
}
_TABLES = ("dta", "sav", "por", "sas7bdat", "xpt", "parquet", "xlsx")


def _ending(name: str) -> str:
    ending = PurePosixPath(name).suffix.lower()[1:]
    return _SAME_AS.get(ending, ending)


def _data_member(archive: zipfile.ZipFile, request: Request) -> str:
    """Agencies pack a data file together with its documentation."""
    names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
    for endings in (_TABLES[:-1], ("csv", "tsv"), ("xlsx",), ("txt", "dat", "gz"), tuple(_UNREADABLE)):
        if found := [name for name in names if _ending(name) in endings]:
            names = found
            break
    if len(names) != 1:
        raise request.error(f"this zip archive should hold one data file, but holds {first_few(names) or 'none'}.")
    return names[0]


@contextmanager
def _extracted(source: Any, name: str, request: Request) -> Iterator[tuple[str, Request]]:
    with tempfile.TemporaryDirectory(prefix="jaxpl-") as folder:
        # Only the ending of a packed name is used: the rest may lead anywhere.
        path = Path(folder, "data" + "".join(PurePosixPath(name).suffixes[-2:]))
        with source, path.open("wb") as target:
            shutil.copyfileobj(source, target, 2**20)
        with unpacked(replace(request, path=path)) as found:
            yield found


@contextmanager
def unpacked(request: Request) -> Iterator[tuple[str, Request]]:
    """The name of the format, and the request pointed at an uncompressed file."""
    path, ending = request.path, _ending(request.path.name)
    with path.open("rb") as file:
        start = file.read(32)
    for mark, opener in _DECOMPRESSORS.items():
        if start.startswith(mark):
            with _extracted(opener(path), path.stem if ending in ("gz", "bz2", "xz") else path.name, request) as found:
                yield found
            return
    if start.startswith(_ZIP) and ending not in _UNREADABLE:
        if not zipfile.is_zipfile(path):
            raise request.error("this is a zip archive or a workbook, and it is damaged or cut short.")
        with zipfile.ZipFile(path) as archive:
            if "[Content_Types].xml" not in archive.namelist():
                member = _data_member(archive, request)
                with _extracted(archive.open(member), member, request) as found:
                    yield found
                return
        ending = "xlsx"
    kind = next((kind for mark, kind in _BY_START.items() if start.startswith(mark)), ending)
    # Programs often give a text table the ending .xls.
    if kind in _UNREADABLE and not (kind == "xls" and start[:1] != b"\xd0"):
        raise request.error(f"this is {_UNREADABLE[kind]}.")
    yield kind if kind in _TABLES else "text", request
