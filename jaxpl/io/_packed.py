"""Tell a file's format by its ending, and unpack it if it is compressed."""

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
from jaxpl.io._request import FileRequest

_DECOMPRESSORS: dict[str, Callable[..., Any]] = {"gz": gzip.open, "bz2": bz2.open, "xz": lzma.open}
_SAME_AS = {"zsav": "sav", "pq": "parquet", "xlsm": "xlsx", "rdata": "rda", "arrow": "feather", "xport": "xpt"}
_FROM_R = "In R, save the table with haven::write_dta or write.csv"
_UNREADABLE = {
    "rda": f"an R data file (.rda). {_FROM_R}",
    "rds": f"an R data file (.rds). {_FROM_R}",
    "cpt": "a SAS CPORT file, which only SAS reads. Export it as XPT or .sas7bdat",
    "xlsb": "a binary Excel workbook (.xlsb). Save it as .xlsx or CSV",
    "ods": "an OpenDocument spreadsheet (.ods). Save it as .xlsx or CSV",
    "feather": "an Arrow (Feather) file. Save it as Parquet",
    "json": "a JSON file. Save the table as CSV or Parquet",
}
_TABLES = ("dta", "sav", "por", "sas7bdat", "xpt", "parquet", "xlsx")


def _ending(name: str) -> str:
    ending = PurePosixPath(name).suffix.lower()[1:]
    return _SAME_AS.get(ending, ending)


def _data_member(archive: zipfile.ZipFile, request: FileRequest) -> str:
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
def _extracted(source: Any, name: str, request: FileRequest) -> Iterator[tuple[str, FileRequest]]:
    with tempfile.TemporaryDirectory(prefix="jaxpl-") as folder:
        # Only the ending of a packed name is used: the rest may lead anywhere.
        path = Path(folder, "data" + "".join(PurePosixPath(name).suffixes[-2:]))
        with source, path.open("wb") as target:
            shutil.copyfileobj(source, target, 2**20)
        with unpacked(replace(request, path=path)) as found:
            yield found


@contextmanager
def unpacked(request: FileRequest) -> Iterator[tuple[str, FileRequest]]:
    """The name of the format, and the request pointed at an uncompressed file."""
    path, ending = request.path, _ending(request.path.name)
    if ending in _UNREADABLE:
        raise request.error(f"this is {_UNREADABLE[ending]}.")
    if ending in _DECOMPRESSORS:
        with _extracted(_DECOMPRESSORS[ending](path), path.stem, request) as found:
            yield found
    elif ending == "zip":
        with (
            zipfile.ZipFile(path) as archive,
            _extracted(archive.open(member := _data_member(archive, request)), member, request) as found,
        ):
            yield found
    else:
        yield ending if ending in _TABLES else "text", request
