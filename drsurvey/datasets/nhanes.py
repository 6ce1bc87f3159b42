"""Download and read the US National Health and Nutrition Examination Survey (NHANES)."""

import gzip
import http.client
import io
import os
import re
import sys
import urllib.error
import urllib.request
import zlib
from pathlib import Path

import pandas as pd

from drsurvey.exceptions import DataError
from drsurvey.progress import progress_bar
from drsurvey.storage.paths import check_regular, replacing

_URL = "https://wwwn.cdc.gov/Nchs/Data/Nhanes/Public/{year}/DataFiles/{name}.xpt"
_SUFFIX = {2015: "I", 2017: "J"}
_READINGS = ["BPXSY1", "BPXSY2", "BPXSY3", "BPXSY4"]
# Each table's variables, and its published number of rows in each cycle that has it.
_TABLES = {
    "DEMO": (
        [
            *("WTMEC2YR", "SDMVSTRA", "SDMVPSU"),
            *("RIDAGEYR", "RIAGENDR", "RIDRETH3", "DMDEDUC2", "DMDMARTL"),
        ],
        {2015: 9971, 2017: 9254},
    ),
    "BMX": (["BMXBMI"], {2015: 9544, 2017: 8704}),
    "BPX": (_READINGS, {2015: 9544, 2017: 8704}),
    "BPQ": (["BPQ020"], {2015: 6327, 2017: 6161}),
    "SMQ": (["SMQ020"], {2015: 7001, 2017: 6724}),
    "DIQ": (["DIQ010"], {2015: 9575, 2017: 8897}),
    "MCQ": (["MCQ220"], {2015: 9575, 2017: 8897}),
    "TCHOL": (["LBXTC"], {2015: 8021, 2017: 7435}),
    "HDL": (["LBDHDD"], {2015: 8021, 2017: 7435}),
    "BIOPRO": (["LBXSIR"], {2015: 6744, 2017: 6401}),
    "FETIB": (["LBDTIB"], {2017: 6401}),
    "HUQ": (["HUQ051"], {2015: 9971, 2017: 9254}),
}
# The codes for "refused" and "don't know" are absent from these maps, and so become missing.
_YES_NO = {1: 1.0, 2: 0.0}
_RACE = {1: "Mexican American", 2: "other Hispanic", 3: "White", 4: "Black", 6: "Asian", 7: "other"}
_EDUCATION_CODES = {
    1: "under 9th grade",
    2: "9th to 11th grade",
    3: "high school",
    4: "some college",
    5: "college graduate",
}
_SIGNATURE = b"HEADER RECORD*******LIBRARY HEADER RECORD"
_TABLE_NAME = slice(408, 416)
_CARD = 80  # a transport file is padded to a multiple of this many bytes
_TIMEOUT = 60  # seconds without a response from the server


def load_nhanes(
    cycle: str | int,
    data_dir: str | os.PathLike[str] | None = None,
    *,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Load the adults, aged 20 and over, of one NHANES cycle.

    The US National Center for Health Statistics collects NHANES and publishes it in the
    public domain.

    Parameters
    ----------
    cycle : {"2015-2016", "2017-2018"}
        The survey cycle. Also accepted: ``"2017-18"``, ``"2017_2018"``, the first year, or the
        letter that ends the cycle's file names.
    data_dir : path, optional
        A folder for the agency's SAS transport files, such as ``DEMO_J.xpt`` or ``DEMO_J.xpt.gz``.
        Missing files are downloaded, about 20 MB for a cycle. The default is ``drsurvey/nhanes``
        in the user's cache folder.
    progress : bool, optional
        Whether to show a progress bar. None shows one on long work in a terminal or notebook.

    Returns
    -------
    DataFrame
        A row for each adult. "Refused" and "don't know" are missing.

        - Design: ``id``, ``stratum``, ``psu`` and ``weight``, the examination weight, which is
          zero for people who were only interviewed.
        - Demographics: ``age`` (80 stands for 80 and over), ``sex``, ``race``, ``education``,
          and the indicators ``white`` and ``married``.
        - Examination: ``bmi``, ``severe_obesity`` (a BMI of 35 or more) and ``sbp`` (the mean
          of the readings, mmHg).
        - Self-reported, 0 or 1: ``hypertension``, ``ever_smoked``, ``diabetes`` (borderline is
          0), ``cancer`` and ``frequent_user`` (four or more health-care visits in a year).
        - Laboratory: ``cholesterol`` and ``hdl`` (mg/dL), ``iron`` and, in 2017-2018 only,
          ``iron_binding`` (µg/dL).

    Raises
    ------
    DataError
        If a download fails or a file is damaged. A failed download leaves no file behind.

    References
    ----------
    US National Center for Health Statistics. National Health and Nutrition Examination Survey.

    Examples
    --------
    The first call needs an internet connection.

    >>> import drsurvey as drs
    >>> survey = drs.datasets.load_nhanes("2017-2018")  # doctest: +SKIP
    >>> len(survey)  # doctest: +SKIP
    5569
    """
    year = _first_year(cycle)
    folder = _cache_dir() / "nhanes" if data_dir is None else Path(data_dir).expanduser()
    if folder.exists() and not folder.is_dir():
        raise DataError(f"data_dir is the file {folder}. Give the folder that holds the files.")
    stems, tables = [stem for stem, (_, rows) in _TABLES.items() if year in rows], []
    with progress_bar(progress, "NHANES files", len(stems)) as bar:
        for stem in stems:
            tables.append(_load_table(stem, year, folder))
            bar.update()
    people = tables[0][tables[0]["RIDAGEYR"] >= 20].join(tables[1:])
    # pandas reads a stored zero as about 5e-79.
    return _derive(people.mask(people.abs() < 1e-70, 0.0).reset_index())


def _first_year(cycle: object) -> int:
    text = re.sub(r"[\W_]", "", str(cycle)).upper()
    for year, suffix in _SUFFIX.items():
        if text in (f"{year}", f"{year}{year + 1}", f"{year}{(year + 1) % 100}", suffix):
            return year
    raise DataError(f"cycle={cycle!r} is not known. Choose '2015-2016' or '2017-2018'.")


def _derive(raw: pd.DataFrame) -> pd.DataFrame:
    """Recode the agency's variables as the documented columns."""
    columns = {
        "id": raw["SEQN"].astype("int64"),
        "weight": raw["WTMEC2YR"],
        "stratum": raw["SDMVSTRA"].astype("int64"),
        "psu": raw["SDMVPSU"].astype("int64"),
        "bmi": raw["BMXBMI"],
        "severe_obesity": (raw["BMXBMI"] >= 35).astype(float).where(raw["BMXBMI"].notna()),
        "sbp": raw[_READINGS].mean(axis=1).round(2),
        "hypertension": raw["BPQ020"].map(_YES_NO),
        "age": raw["RIDAGEYR"].astype("int64"),
        "sex": raw["RIAGENDR"].map({1: "male", 2: "female"}),
        "race": raw["RIDRETH3"].map(_RACE),
        "white": (raw["RIDRETH3"] == 3).astype("int64"),
        "education": raw["DMDEDUC2"].map(_EDUCATION_CODES),
        "married": raw["DMDMARTL"].map({code: float(code == 1) for code in range(1, 7)}),
        "ever_smoked": raw["SMQ020"].map(_YES_NO),
        "diabetes": raw["DIQ010"].map({**_YES_NO, 3: 0.0}),
        "cancer": raw["MCQ220"].map(_YES_NO),
        "cholesterol": raw["LBXTC"],
        "hdl": raw["LBDHDD"],
        "iron": raw["LBXSIR"],
        "iron_binding": raw.get("LBDTIB"),
        "frequent_user": raw["HUQ051"].map({code: float(code >= 3) for code in range(9)}),
    }
    return pd.DataFrame({name: values for name, values in columns.items() if values is not None})


def _cache_dir() -> Path:
    """The package's folder in the user's cache."""
    if sys.platform == "win32":
        root = os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local"
    elif sys.platform == "darwin":
        root = Path.home() / "Library" / "Caches"
    else:
        root = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(root) / "drsurvey"


def _load_table(stem: str, year: int, folder: Path) -> pd.DataFrame:
    """Read one table's variables from a folder, downloading its file first if it is not there."""
    (variables, rows), name = _TABLES[stem], f"{stem}_{_SUFFIX[year]}"
    url = _URL.format(year=year, name=name)
    path = _find(name, folder)
    if path is not None:
        try:
            check_regular(str(path))  # reading a pipe would never end
            return _parse_table(path.read_bytes(), name, rows[year], variables)
        except (OSError, ValueError) as error:
            raise DataError(
                f"The file {path} cannot be used: {error}. Delete it, and the next call "
                "downloads it again."
            ) from error

    try:
        content = _download(url)
        table = _parse_table(content, name, rows[year], variables)
    except (OSError, ValueError) as error:
        raise DataError(
            f"The download of {url} failed: {error}. Try again, or fetch the file yourself and "
            f"put it in {folder}."
        ) from error
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with replacing(folder / f"{name}.xpt") as file:
            file.write(content)
    except OSError as error:
        raise DataError(
            f"{name}.xpt cannot be saved in {folder}: {error}. "
            "Set data_dir to a folder that you can write to."
        ) from error
    return table


def _find(name: str, folder: Path) -> Path | None:
    # Browsers have saved these files as both .xpt and .XPT.
    spellings = (f"{name}.xpt".lower(), f"{name}.xpt.gz".lower())
    return min((path for path in folder.glob("*") if path.name.lower() in spellings), default=None)


def _parse_table(content: bytes, name: str, rows: int, variables: list[str]) -> pd.DataFrame:
    """Parse a SAS transport (XPORT) file, or raise a ValueError that says what is wrong with it."""
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.decompress(content)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError("its compressed data are damaged or cut short") from error
    if content.lstrip().startswith(b"<"):
        raise ValueError("it is a web page, not a SAS transport file")
    if not content.startswith(_SIGNATURE):
        raise ValueError("it is not a SAS transport file")
    if len(content) % _CARD or len(content) < _TABLE_NAME.stop:
        raise ValueError("it is cut short")
    found = content[_TABLE_NAME].decode("latin-1").strip()
    if found.upper() != name:
        raise ValueError(f"it holds the table {found!r}, not {name!r}")
    try:
        table = pd.read_sas(io.BytesIO(content), format="xport", encoding="latin-1")
    except Exception as error:  # the reader trusts the header, and fails in many ways
        raise ValueError("it is damaged or cut short") from error
    # The format records no length, so a file truncated between two records reads without error.
    if len(table) < rows:
        raise ValueError(f"it is cut short, with {len(table):,} of {rows:,} rows")
    keys = ["SEQN", *variables]
    if not set(keys) <= set(table) or not table["SEQN"].is_unique:
        raise ValueError(f"it lacks one of {', '.join(keys)}, or repeats a person")
    return table[keys].set_index("SEQN")


def _download(url: str) -> bytes:
    try:
        with urllib.request.urlopen(url, timeout=_TIMEOUT) as response:
            return response.read()
    except urllib.error.HTTPError as error:
        error.close()
        raise
    except http.client.HTTPException as error:
        truncated = isinstance(error, http.client.IncompleteRead)
        raise OSError("it is cut short" if truncated else str(error)) from error
