import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from services.tables.labels import loses_labels
from shared_core.base.errors import DataError
from shared_core.data.text import text_array
from shared_core.tables.cells import as_identities, as_labels, as_numbers
from shared_core.tables.lookup import Lookup
from shared_core.tables.numbers import parse_numbers
from tests.shared_core.notices import codes


def numbers(table, name="y"):
    return as_numbers(Lookup(table.frame).values(name, "columns.response")).tolist()


def column(cells, delimiter=",", other="1"):
    return "\n".join([f"x{delimiter}y", *(f'"{other}"{delimiter}"{cell}"' for cell in cells)])


@pytest.mark.parametrize(
    "labels",
    [
        ["007", "7"],
        ["1.1", "1.10", "1.2"],
        ["12E3", "120E2"],
        ["12345678901234567", "12345678901234568"],
        ["0x1A", "26"],
        ["+1", "1"],
        ["1,1", "1,10"],
    ],
)
def test_labels_that_are_equal_as_numbers_stay_apart(labels, read):
    subject = Lookup(read(column(labels * 2)).frame).column("y", "columns.subject")
    assert len(set(as_identities(subject))) == len(labels)


SPELLINGS = [None, "1", "1.", "1.0", "1.00", "1.5", "1.50", ".5", "0.5", "10", "1e1", "+1", "2.25"]


@settings(max_examples=100)
@given(st.lists(st.sampled_from(SPELLINGS), max_size=4))
def test_the_quick_check_for_lost_labels_equals_counting_them(cells):
    text = text_array(cells)
    distinct = set(cells) - {None}
    expected = len(set(map(float, distinct))) < len(distinct)
    assert loses_labels(text, parse_numbers(text, "."), ".") == expected


def test_numbers_kept_as_text_still_read_as_numbers(read):
    assert numbers(read(column(["01", "02", "10"]))) == [1, 2, 10]
    assert numbers(read(column(["1,100", "1,1", "2,500"]))) == [1.1, 1.1, 2.5]


@pytest.mark.parametrize(
    ("cells", "delimiter", "other"),
    [
        (["1,234", "987"], ",", "1"),
        (["1,234", "2,500"], ";", "1"),
        (["1.234", "2.500"], ";", "1"),
        (["1.234", "987"], "\t", "1"),
        (["1.234", "2.500"], ",", "1,5"),
        (["1.234", "2.500"], ";", "1,5"),
        (["1,234", "2"], ",", "0.5"),
    ],
)
def test_an_ambiguous_number_stops_only_its_users(cells, delimiter, other, read):
    data = column(cells, delimiter, other)
    table = read(data)
    assert len(numbers(table, "x")) == 2
    assert codes(table) == ["ambiguous_number"]
    with pytest.raises(DataError, match=r'Column "y" is ambiguous.*decimal='):
        numbers(table)
    settled = {numbers(read(data, decimal=mark))[0] for mark in ".,"}
    assert settled == {1.234, 1234}


@pytest.mark.parametrize(
    ("cells", "delimiter", "other", "first", "warned"),
    [
        (["1,234", "1,5"], ";", "1", 1.234, False),
        (["1,234", "0,234"], ";", "1", 1.234, False),
        (["1,234", "1,234,567"], ",", "1", 1234, False),
        (["1,234", "12,34,567"], ",", "1", 1234, False),
        (["1,234", "987"], ";", "0,5", 1.234, False),
        (["1,234", "987"], ",", "0.5", 1234, True),
        (["1.234", "987"], ";", "0,5", 1234, True),
        (["1.234", "987"], ",", "1", 1.234, False),
        (["1.234", "2.500"], "\t", "1", 1.234, False),
        (["−1.5", "+2"], ",", "1", -1.5, False),
    ],
)
def test_the_column_or_the_file_settles_the_mark(cells, delimiter, other, first, warned, read):
    table = read(column(cells, delimiter, other))
    assert numbers(table)[0] == first
    assert codes(table) == ["thousands_assumed"] * warned


def test_proof_far_down_the_column_counts(read):
    assert numbers(read(column(["1,234"] * 500 + ["1,5"], ";")))[0] == 1.234


@pytest.mark.parametrize("cell", ["<50", "1,5", "5 mg", "1-2", "0x10", "nan(1)", "1_000", "-"])
def test_a_cell_that_is_no_number_is_never_dropped(cell, read):
    table = read(column(["2.5"] * 300 + [cell]))
    with pytest.raises(DataError, match="row 301 holds") as caught:
        numbers(table)
    assert cell in caught.value.message


def test_missing_adds_marks_and_not_missing_removes_them(read):
    data = "region,y\nNA,-99\nEU,-99.0\nunknown,NA\nNone,2\n"
    table = read(data, missing="-99|unknown", not_missing="NA")
    assert np.isnan(numbers(table)).tolist() == [True, True, True, False]
    assert as_labels(Lookup(table.frame).column("region", ""))[1] == ("EU", "NA", "None")


def test_columns_that_share_a_name_are_numbered_and_must_be_told_apart(read):
    table = read("id,y,y\n1,2,3\n")
    assert codes(table) == ["duplicate_columns"]
    assert numbers(table, "y (2)") == [3]
    with pytest.raises(DataError, match=r'fits 2 columns: "y \(1\)", "y \(2\)"'):
        numbers(table)


def test_describe_gives_types_and_counts_gaps(read):
    table = read("id,when,y,ok,none\n007,03/04/2025,1.5,TRUE,\n7,,NA,false,\n")
    assert [(c.name, c.type, c.missing) for c in table.describe()] == [
        ("id", "text", 0),
        ("when", "date", 1),
        ("y", "number", 1),
        ("ok", "boolean", 0),
        ("none", "empty", 2),
    ]
