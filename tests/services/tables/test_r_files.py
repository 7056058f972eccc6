import bz2
import lzma

import pytest

from services.tables.limits import LimitError
from shared_core.data.columns import Columns, Needs
from shared_core.tables.build import build_curves
from tests.services.tables.conftest import clean_table

SCRIPT = r"""
trial <- read.csv("trial.csv")
trial$arm <- factor(trial$arm, c("treated", "usual care"))
saveRDS(trial, "trial.rds")
model <- list(f = score ~ week)
pilot <- trial[1:24, ]
save(model, pilot, trial, file = "two.RData", compress = "xz", version = 2)
saveRDS(list(1, 2), "list.rds")
kinds <- data.frame(
  count = c(1L, NA), truth = c(TRUE, NA), text = c("contr\u00f4le", NA),
  latin = iconv("\u00e9", "UTF-8", "latin1"), dose = factor(c("10", "2"), c("10", "2")),
  day = as.Date(c("2025-04-30", NA)), stamp = as.POSIXct("2025-04-30 14:05", tz = "UTC"),
  since = as.difftime(c(36, 0.5), units = "hours"), row.names = c("a", "b")
)
kinds$coded <- structure(c(1, 2), labels = c(usual = 1, new = 2), class = "haven_labelled")
kinds$nested <- list(1, 2:3)
save(kinds, file = "kinds.rda", compress = "bzip2")
"""


@pytest.fixture(scope="module")
def files(run_r, tmp_path_factory):
    folder = tmp_path_factory.mktemp("r_files")
    clean_table().replace("contrôle", "usual care").to_csv(folder / "trial.csv", index=False)
    run_r(SCRIPT, cwd=folder)
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_data_frame_gives_the_clean_result(files, read, outcome, clean_outcome):
    assert outcome(read(files["trial.rds"]).frame) == clean_outcome


def test_the_parameter_sheet_chooses_among_a_workspace_s_data_frames(files, read, refusal):
    assert (
        'data frames that could be the table: "pilot", "trial"'
        in refusal(files["two.RData"]).message
    )
    assert len(read(files["two.RData"], sheet="pilot").frame) == 24
    assert "no data frame" in refusal(files["list.rds"]).message


def test_every_kind_of_column_keeps_its_meaning(files, read):
    table = read(files["kinds.rda"])
    assert table.frame.iloc[0].tolist() == [
        *("a", 1, True, "contrôle", "é", 10, "2025-04-30", "2025-04-30T14:05:00", "36:00:00", 1)
    ]
    assert table.frame.iloc[1][["count", "truth", "text", "day"]].isna().all()
    assert '"nested"' in table.warnings[0].message
    frame = table.frame.assign(y=[1, 2])
    columns = Columns(subject="row", time="since", response="y", group="coded", covariates=["dose"])
    curves = build_curves(
        frame, columns, Needs(group="required", covariates="required", min_subjects=1)
    )
    assert (curves.group_labels, curves.covariates["dose"].levels) == (
        ("usual", "new"),
        ("10", "2"),
    )


@pytest.mark.parametrize("pack", [bz2.compress, lzma.compress])
def test_r_s_compressions_hold_any_table_within_the_limit(pack, read, refusal):
    assert read(pack(b"a,b\n1,2\n")).frame.shape == (1, 2)
    assert refusal(pack(b"a,b\n" + b"1,2\n" * 99)[:-9]).code == "damaged_file"
    assert isinstance(refusal(pack(bytes(2**21)), {"max_bytes": 2**20}), LimitError)
