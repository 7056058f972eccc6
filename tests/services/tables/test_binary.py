import io
import random

import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xlwt

from shared_core.data.build import build_curves
from shared_core.data.columns import Columns, Needs
from shared_core.errors import DataError


def saved(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def rows_of(table):
    return [list(table), *table.astype(object).where(table.notna(), None).to_numpy().tolist()]


def workbook(merged=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    if merged:
        sheet.merge_cells(merged)
    return saved(book.save)


def old_workbook(table):
    book = xlwt.Workbook()
    sheet = book.add_sheet("trial")
    for row, cells in enumerate(rows_of(table)):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell)
    return saved(book.save)


@pytest.fixture
def write(tmp_path, sas7bdat):
    def by_path(writer, **settings):
        def to_bytes(table, **more):
            writer(table, str(tmp_path / "file"), **settings, **more)
            return (tmp_path / "file").read_bytes()

        return to_bytes

    return {
        "xlsx": lambda table: workbook(trial=rows_of(table)),
        "xls": old_workbook,
        "parquet": lambda table: table.to_parquet(),
        "sas7bdat": sas7bdat,
        "xpt": by_path(pyreadstat.write_xport),
        "sav": by_path(pyreadstat.write_sav),
        "zsav": by_path(pyreadstat.write_sav, compress=True),
        "dta": by_path(pyreadstat.write_dta),
        "old dta": lambda table: saved(lambda file: table.to_stata(file, version=114)),
    }


KINDS = ["xlsx", "xls", "parquet", "sas7bdat", "xpt", "sav", "dta"]


@pytest.mark.parametrize("kind", [*KINDS, "zsav", "old dta"])
def test_every_format_gives_the_clean_result(kind, write, clean, read, outcome, clean_outcome):
    frame = read(write[kind](clean)).frame
    assert frame["arm"][0] == "contrôle"
    assert outcome(frame) == clean_outcome


@pytest.mark.parametrize("kind", ["xlsx", "parquet", "sav"])
def test_stored_dates_serve_as_time(kind, write, clean, read, outcome, clean_outcome):
    dated = clean.assign(week=pd.Timestamp("2025-03-04") + pd.to_timedelta(clean["week"], "W"))
    frame = read(write[kind](dated)).frame
    assert outcome(frame, time_unit="weeks") == clean_outcome


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_cut_short_is_refused(kind, write, clean, refusal):
    data = write[kind](clean)
    assert refusal(data[: len(data) * 3 // 5 + 1]).code == "damaged_file"


@pytest.mark.parametrize("kind", ["xls", "parquet", "sas7bdat", "sav"])
def test_a_corrupted_file_gives_a_table_or_a_data_error(kind, write, clean, read):
    data, rng = bytearray(write[kind](clean)), random.Random(0)
    for _ in range(30):
        data[rng.randrange(40, len(data))] = 255
    try:
        found = len(read(bytes(data)).frame) > 0
    except DataError as error:
        found = error.code in ("damaged_file", "wrong_encoding", "too_large", "too_many_rows")
    assert found


def test_a_sheet_as_people_keep_it(clean, read, outcome, clean_outcome):
    rows = rows_of(clean)
    rows[20][4] = str(rows[20][4]).replace(".", ",")
    rows[6][4] = "#N/A"
    data = [["Sleep study"], [], *rows, [], ["Mean", None, 5.5, 7, 1200]]
    table = read(workbook("A4:A15", notes=[["Ask the ward", "first"]], trial=data))
    assert outcome(table.frame) == clean_outcome
    assert {w.code for w in table.warnings} == {"title_skipped", "sheet_chosen", "totals_skipped"}


def test_the_parameter_sheet_chooses_among_tables(clean, read, refusal):
    data = workbook(Pilot=rows_of(clean[:24]), Main=rows_of(clean))
    error = refusal(data)
    assert (error.code, error.field) == ("ambiguous_sheet", "sheet")
    assert '"Pilot", "Main"' in error.message
    assert [len(read(data, sheet=sheet).frame) for sheet in ("main", "1")] == [144, 24]
    assert 'Did you mean "Main"?' in refusal(data, sheet="Mian").message


def test_value_labels_name_groups_and_make_factors_but_leave_times_alone(write, clean, read):
    coded = clean.assign(arm=(clean["arm"] == "treated") + 1, site=clean.index // 12 % 3)
    coded.loc[0, "score"] = -99
    labels = {
        "arm": {1: "usual", 2: "new"},
        "site": {0: "north", 1: "east", 2: "west"},
        "week": {week: f"Visit {week}" for week in range(12)},
    }
    data = write["sav"](coded, variable_value_labels=labels, missing_ranges={"score": [-99]})
    columns = Columns(
        subject="patient", time="week", response="score", group="arm", covariates=["site"]
    )
    curves = build_curves(read(data).frame, columns, Needs(group="required", covariates="required"))
    assert curves.group_labels == ("usual", "new")
    assert curves.covariates["site"].levels == ("north", "east", "west")
    assert curves.grid.tolist() == list(range(12))
    assert curves.dropped_rows == 2


def test_parquet_types(read):
    table = pd.DataFrame(
        {
            "id": [2**60, 2**60 + 1],
            "arm": pd.Categorical(["NA", "b"]),
            "y": pd.array([0.1, None], "Float32"),
            "list": [[1], []],
        }
    )
    frame = read(table.set_index("id").to_parquet()).frame
    assert frame.iloc[0].to_dict() == {"arm": "NA", "y": 0.1, "list": "[1]", "id": str(2**60)}
