import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from services.tables.json_text import load_json
from services.tables.limits import LimitError, TableLimits
from services.tables.reading import table_from_json
from services.tables.storage import decode_table, encode_table
from shared_core.base.errors import DataError
from tests.shared_core.notices import codes

LIMITS = TableLimits()
FORMS = {
    "records": lambda t: t.to_json(orient="records"),
    "records in utf-16": lambda t: t.to_json(orient="records", indent=2).encode("utf-16"),
    "records that leave gaps out": lambda t: json.dumps(
        [r.dropna().to_dict() for _, r in t.iterrows()]
    ),
    "columns, with NaN": lambda t: json.dumps(t.to_dict("list")),
    "wrapped columns": lambda t: json.dumps({"data": t.to_dict("list")}),
    "wrapped records": lambda t: t.to_json(orient="table"),
    "rows with names apart": lambda t: t.to_json(orient="split"),
    "columns by row label": lambda t: t.to_json(),
    "lines": lambda t: t.to_json(orient="records", lines=True).replace("\n", "\r\n\n"),
    "numbers as text": lambda t: t.astype(str).fillna("NA").to_json(orient="records"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(form, clean, read, outcome, clean_outcome):
    assert outcome(read(FORMS[form](clean)).frame) == clean_outcome


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"", "empty"),
        (b'{"a": 1,\n "b": }', "line 2, character 7"),
        (b'{"a": 1, "a": 2}', 'key "a" twice'),
        (b'["\\ud800"]', "half of a character"),
        (b'{"\\udc00\\ud800": 1}', "half of a character"),
        (b'["\xed\xa0\x80"]', "UTF-8"),
        (b"[Infinity]", "Infinity"),
        (b"[" + b"9" * 5000 + b"]", "too long"),
        (b"{} {}", "several values"),
    ],
)
def test_bad_json_says_why(data, words):
    with pytest.raises(DataError, match=words):
        load_json(data, LIMITS)


def test_pairs_of_surrogates_and_escaped_backslashes_are_fine():
    assert load_json(rb'["\ud83d\ude00", "\\ud800"]', LIMITS) == ["😀", "\\ud800"]


VALUES = st.recursive(
    st.one_of(st.none(), st.booleans(), st.integers(), st.floats(allow_infinity=False))
    | st.text('[]{}"\\ a1,.'),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["data", "columns", "", '"]', "a"]), inner, max_size=3)
    ),
    max_leaves=12,
)


def depth(value):
    if not isinstance(value, list | dict):
        return 0
    return 1 + max(map(depth, value.values() if isinstance(value, dict) else value), default=0)


@settings(max_examples=100)
@given(VALUES)
def test_the_depth_limit_is_exact_whatever_the_strings_hold(value):
    data = json.dumps([value]).encode()
    load_json(data, TableLimits(max_json_depth=depth(value) + 1))
    with pytest.raises(LimitError, match="max_json_depth"):
        load_json(data, TableLimits(max_json_depth=depth(value)))


@settings(max_examples=100)
@given(st.lists(VALUES, min_size=1, max_size=4))
def test_a_column_of_any_values_can_be_stored(cells):
    frame = table_from_json({"id": list(range(len(cells))), "y": cells}, LIMITS).frame
    assert decode_table(encode_table(frame)).equals(frame)
    assert len(frame) == len(cells)


@pytest.mark.parametrize(
    ("value", "code"),
    [
        (3, "not_a_table"),
        ([[1, 2]], "not_a_table"),
        ({"a": 1}, "not_a_table"),
        ({"a": [1], "b": [1, 2]}, "unequal_columns"),
        ([], "no_rows"),
        ([{}], "no_rows"),
        ({"a": []}, "no_rows"),
    ],
)
def test_json_that_is_no_table_says_why(value, code):
    with pytest.raises(DataError) as caught:
        table_from_json(value, LIMITS)
    assert caught.value.code == code


def test_labels_and_odd_cells_are_kept():
    columns = {"data": ["NA", "b"], "id": ["007", 7], "long": [2**60, 2**60 + 1], "y": [1.5, "<50"]}
    frame = table_from_json(columns, LIMITS).frame
    assert frame.to_dict("list") == {name: list(map(str, cells)) for name, cells in columns.items()}


def test_true_numbers_do_not_settle_the_mark_of_text_beside_them(read):
    data = '{"x": [1, 2], "y": [1.5, "1,234"]}'
    assert codes(read(data)) == ["ambiguous_number"]
    assert read(data, decimal=",").frame["y"].tolist() == [1.5, 1.234]
