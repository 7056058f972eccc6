"""The real data sets, which belong to other people and are not part of the project."""

import os
from pathlib import Path

import pandas as pd

ROOT = Path(__file__).resolve().parent.parent
FOLDER = Path(os.environ.get("CURVECHECK_TEST_DATA", ROOT.parent / "shared" / "data"))
ABSENT = f"no real data in {FOLDER}; set CURVECHECK_TEST_DATA to its folder"


def read(name: str) -> pd.DataFrame:
    """Return a data set by its file name, such as `cd4.csv`."""
    return pd.read_csv(FOLDER / name)
