import csv
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from services.reports.downloads import csv_text
from services.reports.tables import MAX_ROWS, text_table
from shared_core.base.plots import Grid, Series


def saved(*cells, heading="x"):
    text = csv_text(Grid(title="", header=[heading], rows=[[cell] for cell in cells]))
    assert text.startswith("\ufeff")
    return [cell for (cell,) in csv.reader(io.StringIO(text[1:], newline=""))]


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", " =1", "\n=1"])
def test_a_spreadsheet_runs_no_text(text):
    assert saved(text, heading=text) == [f"'{text}"] * 2


def test_other_text_and_signed_labels_are_saved_as_typed():
    cells = ['a, "b"\nc', "-1", "+0.5", "得点 =1"]
    assert saved(*cells, None)[1:] == [*cells, ""]


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_numbers_are_saved_in_full(value):
    assert float(saved(value)[1]) == value


def test_a_long_table_is_cut_short_on_the_page_and_whole_in_its_file():
    grid = Grid(title="", header=["n"], rows=[[k] for k in range(MAX_ROWS + 1)])
    table = text_table(grid, {})
    assert len(table.rows) == MAX_ROWS
    assert f"first {MAX_ROWS} of {MAX_ROWS + 1} rows" in table.note
    assert csv_text(grid).split()[-1] == str(MAX_ROWS)


def test_a_rows_plot_puts_its_curves_on_one_scale():
    curves = [Series(label="a", x=[0, 1, 2], y=[0, None, 1]), Series(label="b", x=[1], y=[2])]
    grid = Grid(title="", header=["n"], rows=[[1], [2]], plots=[curves, []])
    table = text_table(grid, {"a": "#111111", "b": "#222222"})
    assert '<path d="M2 26.0L88 14.0h0" stroke="#111111"' in table.plots[0]
    assert '<path d="M45 2.0h0" stroke="#222222"' in table.plots[0]
    assert table.plots[1] == ""
    assert [key.label for key in table.legend] == ["a", "b"]


@pytest.mark.parametrize(
    ("heading", "cells", "expected"),
    [
        ("SE", [1.0741, 0.8588, None], ["1.074", "0.859", "–"]),
        ("estimate", [31.1034, -0.04209], ["31.103", "−0.042"]),
        ("df", [2, 1668], ["2", "1,668"]),
        ("variance", [35.14, 0.0001051], ["35.14", "0.0001051"]),
        ("adjusted p", [0.5, 1.562e-14], ["0.5", "1.56e-14"]),
    ],
)
def test_a_columns_decimal_points_line_up_unless_that_would_hide_a_number(heading, cells, expected):
    table = text_table(Grid(title="", header=[heading], rows=[[cell] for cell in cells]), {})
    assert [cell for (cell,) in table.rows] == expected


def test_a_p_value_in_a_table_is_never_zero():
    table = text_table(Grid(title="", header=["t", "slope", "p (Holm)"], rows=[["a", 0, 0]]), {})
    assert table.rows == [["a", "0", "< 1e-300"]]


@pytest.mark.parametrize("heading", ["p", "p-value", "Adjusted p", "sandwich p", "p (exact)"])
def test_every_heading_of_p_values_is_known(heading):
    assert text_table(Grid(title="", header=[heading], rows=[[0]]), {}).rows == [["< 1e-300"]]


@pytest.mark.parametrize("heading", ["Difference, A − P", "At p", "bandwidth in P"])
def test_a_user_s_name_in_a_heading_makes_no_p_value(heading):
    assert text_table(Grid(title="", header=[heading], rows=[[0]]), {}).rows == [["0"]]


@pytest.mark.parametrize(
    "heading", ["Estimate", "Difference", "Difference, A − P", "Odds ratio, A / P", "Rate ratio"]
)
def test_an_estimate_has_the_decimals_of_its_interval(heading):
    grid = Grid(title="", header=[heading, "Lower 95%", "Upper 95%"], rows=[[0.81234, 0.25, 12.5]])
    assert text_table(grid, {}).rows == [["0.81", "0.25", "12.50"]]


def test_a_user_s_column_named_p_keeps_its_numbers():
    table = text_table(Grid(title="", header=["p"], rows=[[-2.0], [5.0]]), {})
    assert [float(cell.replace("−", "-")) for (cell,) in table.rows] == [-2, 5]
