import io
import random
import struct
import zipfile

import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xlwt

from services.tables import reader_process
from shared_core.base.errors import DataError
from shared_core.data.columns import Columns, Needs
from shared_core.tables.build import build_curves
from tests.shared_core.notices import codes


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
    assert set(codes(table)) == {"title_skipped", "sheet_chosen", "totals_skipped"}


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


DATES = ["2016-07-01", "2017-01-01"]
SAS_DAYS, SPSS_SECONDS = [20636, 20820], [13686710400, 13702608000]


@pytest.mark.parametrize(
    ("kind", "cells"),
    [
        (
            "dta",
            {
                "%tdDD/NN/CCYY": (SAS_DAYS, DATES),
                "%-d": (SAS_DAYS, DATES),
                "%tcHH:MM": ([day * 86_400_000 for day in SAS_DAYS], DATES),
                "%tC": ([20636 * 86_400_000 + 26_000, 20820 * 86_400_000 + 27_000], DATES),
                "%tmMon_CCYY": ([678, 684], DATES),
                "%tq": ([226, 228], DATES),
                "%th": ([113, 114], DATES),
                "%tw": ([56 * 52 + 26, 57 * 52], DATES),
                "%ty": ([2016, 2017], [2016, 2017]),
            },
        ),
        (
            "xpt",
            {
                "DDMMYYS10.": (SAS_DAYS, DATES),
                "WORDDATE.": (SAS_DAYS, DATES),
                "E8601DN.": ([day * 86_400 for day in SAS_DAYS], DATES),
                "DATETIME20.3": (
                    [0, 90.5],
                    ["1960-01-01T00:00:00.000000", "1960-01-01T00:01:30.500000"],
                ),
                "TIME8.": ([-1800, 259_200], ["-0:30:00", "72:00:00"]),
                "MMSS.": ([90.25, 3600], ["0:01:30.250000", "1:00:00"]),
                "WEEKF.": ([1, 2], [1, 2]),
            },
        ),
        (
            "sav",
            {
                "QYR8": (SPSS_SECONDS, DATES),
                "JDATE7": (SPSS_SECONDS, DATES),
                "DTIME11": ([0, 129_600], ["0:00:00", "36:00:00"]),
                "WKDAY3": ([1, 2], [1, 2]),
            },
        ),
    ],
)
def test_dates_and_durations_follow_each_variable_s_format(kind, cells, write, read):
    formats = {f"v{place}": form for place, form in enumerate(cells)}
    table = pd.DataFrame({name: cells[form][0] for name, form in formats.items()}, dtype=float)
    frame = read(write[kind](table, variable_format=formats)).frame
    assert {form: frame[name].tolist() for name, form in formats.items()} == {
        form: expected for form, (_, expected) in cells.items()
    }


def test_stata_s_months_stay_even_and_a_duration_can_be_the_response(write, clean, read):
    table = clean.assign(week=clean["week"] + 700, score=clean["score"].round())
    columns = Columns(subject="patient", time="week", response="score")
    monthly = read(write["dta"](table, variable_format={"week": "%tm"})).frame
    assert build_curves(monthly, columns, Needs()).grid.tolist() == list(range(12))
    timed = read(write["xpt"](table, variable_format={"score": "MMSS."})).frame
    assert build_curves(timed, columns, Needs()).response.sum() == table["score"].sum()


def test_one_date_out_of_range_is_missing(write, read):
    table = pd.DataFrame({"seen": [SPSS_SECONDS[0], 1e15]})
    found = read(write["sav"](table, variable_format={"seen": "DATE11"}))
    assert found.frame["seen"].fillna("").tolist() == [DATES[0], ""]
    assert "first in row 2" in found.warnings[0].message


def test_labels_of_only_some_values_are_kept(write, clean, read):
    data = write["dta"](clean.fillna(999), variable_value_labels={"score": {999: "Not done"}})
    columns = Columns(subject="patient", time="week", response="score")
    assert build_curves(read(data).frame, columns, Needs()).n_rows == 143


def test_an_spss_portable_file(clean, read, tmp_path):
    pyreadstat.write_por(clean[["patient", "week"]], str(tmp_path / "file"))
    frame = read((tmp_path / "file").read_bytes()).frame
    assert frame.to_numpy().tolist() == clean[["patient", "week"]].to_numpy().tolist()


def test_formulas_that_were_never_calculated_are_named(clean, read):
    rows = rows_of(clean)
    rows[1][3] = "=6+2"
    table = read(workbook(trial=[rows[0], *([*row[:4], "=1+1"] for row in rows[1:])]))
    assert codes(table) == ["formulas_not_calculated"] * 2
    assert (
        '"sleep" holds formulas that were never calculated (1 cells)' in table.warnings[0].message
    )
    with pytest.raises(DataError, match=r'"score" holds formulas that were never calculated'):
        build_curves(
            table.frame, Columns(subject="patient", time="week", response="score"), Needs()
        )


@pytest.mark.parametrize("cell", ["Z1048576", "XFD3"])
def test_one_far_cell_is_skipped_and_named(cell, clean, read):
    book = openpyxl.load_workbook(io.BytesIO(workbook(trial=rows_of(clean))))
    book.active[cell] = "x"
    table = read(saved(book.save))
    assert (table.frame.shape, cell in table.warnings[0].message) == (clean.shape, True)


def test_a_workbook_whose_zip_headers_disagree_on_a_timestamp(clean, read):
    buffer = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(workbook(trial=rows_of(clean)))) as old,
        zipfile.ZipFile(buffer, "w") as new,
    ):
        for member in old.infolist():
            # The flags of the extended timestamp promise three times, and it holds two.
            member.extra = struct.pack("<HHBII", 0x5455, 9, 7, 1, 2)
            new.writestr(member, old.read(member.filename))
    assert read(buffer.getvalue()).frame.shape == clean.shape


def test_the_reader_s_process_sees_only_the_listed_environment(monkeypatch, tmp_path, read):
    script = tmp_path / "reader.py"
    script.write_text(
        "import json, os\n"
        'print(json.dumps({"names": ["name"], "labels": [[]], "formats": [None], '
        '"variable_labels": [None]}))\n'
        "print(json.dumps(list(os.environ)))"
    )
    monkeypatch.setattr(reader_process, "_SCRIPT", script)
    secrets = {"REDIS_PASSWORD", "CURVECHECK_API_KEYS", "ANY_OTHER_TOKEN"}
    for name in (*secrets, "TZ"):
        monkeypatch.setenv(name, "UTC")
    seen = set(read(b"<stata_dta>").frame["name"])
    assert ("TZ" in seen, seen & secrets) == (True, set())
