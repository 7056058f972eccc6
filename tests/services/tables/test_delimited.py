import codecs
import csv
import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import curvecheck
from shared_core.base.errors import DataError
from tests.shared_core.notices import codes


def text(table, **settings):
    return table.to_csv(index=False, **settings)


def grouped(table, thousands, decimal, sep):
    def write(value):
        return f"{value:,.1f}".translate({ord(","): thousands, ord("."): decimal})

    return text(table, sep=sep, float_format=write)


def zipped(table):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("trial.csv", text(table))
        archive.writestr("__MACOSX/._trial.csv", "")
    return buffer.getvalue()


FORMS = {
    "utf-8 with a mark": lambda t: text(t).encode("utf-8-sig"),
    "utf-16": lambda t: text(t, sep="\t").encode("utf-16"),
    "utf-16 big-endian": lambda t: codecs.BOM_UTF16_BE + text(t).encode("utf-16-be"),
    "utf-16 with no mark": lambda t: text(t).encode("utf-16-le"),
    "cp1252": lambda t: text(t).encode("cp1252"),
    "semicolons": lambda t: text(t, sep=";"),
    "tabs": lambda t: text(t, sep="\t"),
    "bars": lambda t: text(t, sep="|"),
    "aligned with spaces": lambda t: t.to_string(index=False),
    "decimal commas": lambda t: text(t, sep=";", decimal=","),
    "decimal commas and tabs": lambda t: text(t, sep="\t", decimal=","),
    "quoted decimal commas": lambda t: text(t, decimal=","),
    "thousands commas": lambda t: grouped(t, ",", ".", ","),
    "thousands points": lambda t: grouped(t, ".", ",", ";"),
    "thousands spaces": lambda t: grouped(t, "\u202f", ",", ";"),
    "thousands apostrophes": lambda t: grouped(t, "'", ".", ";"),
    "exponents": lambda t: text(t, float_format="%.6E"),
    "crlf": lambda t: text(t, lineterminator="\r\n"),
    "cr": lambda t: text(t, lineterminator="\r"),
    "cr cr lf": lambda t: text(t, lineterminator="\r\r\n"),
    "no last line end": lambda t: text(t).rstrip(),
    "title": lambda t: "Sleep study, 2025\n\n" + text(t),
    "title padded by Excel": lambda t: (
        "Sleep study;;;;\nExported;2025-01-01;;;\n" + text(t, sep=";")
    ),
    "two-row header": lambda t: ",,Visit,Measures,\n" + text(t),
    "comments": lambda t: "# made by a script\n" + text(t) + "# end, at last\n",
    "sep line": lambda t: "sep=;\r\n" + text(t, sep=";", decimal=","),
    "quoted numbers": lambda t: text(t, quoting=csv.QUOTE_ALL),
    "spaces before quotes": lambda t: text(t, quoting=csv.QUOTE_ALL).replace(",", ", "),
    "empty rows": lambda t: text(t).replace("\nP03", "\n\n,,,,\n  \n,\nP03") + ",,,,\n\n",
    "stray spaces": lambda t: text(t).replace(",", " ,\u00a0").replace("\n", " \n"),
    "delimiter ending every line": lambda t: text(t, lineterminator=",\n"),
    "delimiter ending the rows": lambda t: text(t, lineterminator=",\n").replace(",\n", "\n", 1),
    "delimiter ending the header": lambda t: text(t).replace("\n", ",\n", 1),
    "unnamed row names": lambda t: t.to_csv(quoting=csv.QUOTE_NONNUMERIC),
    "header a cell short": lambda t: t.to_csv(sep="\t", index_label=False),
    "totals": lambda t: text(t) + "Total,,66,84.0,12345.6\n",
    "footnote": lambda t: text(t) + "\n(144 rows)\n",
    "names in another case": lambda t: text(t.rename(columns=lambda name: f" {name.upper()} ")),
    "gzip": lambda t: gzip.compress(text(t).encode()),
    "gzip in members": lambda t: b"".join(
        gzip.compress(line.encode()) for line in text(t).splitlines(keepends=True)
    ),
    "zip": zipped,
} | {
    f"missing as {mark}": lambda t, mark=mark: text(t, na_rep=mark)
    for mark in ("NA", "NaN", ".", "NULL", "#N/A", " NA ", "None")
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_result(form, clean, read, outcome, clean_outcome):
    frame = read(FORMS[form](clean)).frame
    assert len(frame) == len(clean)
    assert outcome(frame) == clean_outcome


@pytest.mark.parametrize("call", ["write.csv", "write.csv2", "write.table"])
def test_files_written_by_r(call, clean, read, outcome, run_r, tmp_path):
    clean = clean.replace("contrôle", "usual care")
    clean.to_csv(tmp_path / "in.csv", index=False)
    written = run_r(f'{call}(read.csv("in.csv"))', cwd=tmp_path)
    assert outcome(read(written).frame) == pytest.approx(outcome(clean))


@pytest.mark.parametrize(
    ("label", "page"),
    [("contrôle", "cp1252"), ("контрольная группа", "cp1251"), ("プラセボ投与群", "cp932")],
)
def test_a_code_page_is_guessed_with_a_warning_or_given(label, page, clean, read):
    data = text(clean.replace("contrôle", label)).encode(page)
    guessed, told = read(data), read(data, encoding=page)
    assert guessed.frame["arm"][0] == told.frame["arm"][0] == label
    assert codes(guessed) == ["encoding_guessed"]
    assert not told.warnings


@pytest.mark.parametrize("label", ["contrôle", "Plazebo für Ü", "Unità"])
@pytest.mark.parametrize("cut", [30, 200])
def test_a_file_joined_from_two_encodings_splits_no_label(label, cut):
    table = curvecheck.example(20).replace("control", label).sample(frac=1, random_state=0)
    table["patient"] += "é"
    data = text(table[:cut]).encode() + text(table[cut:], header=False).encode("cp1252")
    asked = {"subject": "patient", "time": "week", "response": "score", "group": "arm", "seed": 1}
    found, clean = (curvecheck.mean_test(each, method="l2", **asked) for each in (data, table))
    assert (found.sample, found.conclusion) == (clean.sample, clean.conclusion)


@pytest.mark.parametrize(
    "asked",
    [
        {"response": "wartość"},
        {"where": {"arm": "Łódź"}},
        {"levels": {"arm": ["Łódź"]}},
        {"formula": "~ wartość + (1 | id)"},
    ],
)
def test_a_name_that_a_wrong_guess_hides_points_to_the_encoding(asked):
    rows = (
        f"{k // 3},{k % 3},{k * k % 17},{k * 7 % 11},{'Łódź' if k < 30 else 'b'}" for k in range(60)
    )
    data = "\n".join(["id,t,y,wartość,arm", *rows]).encode("cp1250")
    asked = {"subject": "id", "time": "t", "response": "y", "group": "arm"} | asked
    with pytest.raises(DataError, match=r"read as cp1252\. .*set encoding"):
        curvecheck.mixed_model(data, checks=False, **asked)
    assert curvecheck.mixed_model(data, checks=False, reading={"encoding": "cp1250"}, **asked)


@pytest.mark.parametrize(
    ("data", "options", "code", "words"),
    [
        (b"", {}, "empty_file", "empty"),
        (b" \r\n\r\n", {}, "empty_file", "empty"),
        (b"a,b\n", {}, "no_rows", "no rows"),
        (b"a,b,c\n1,2,3\n4,5\n6,7,8\n", {}, "ragged_row", "Line 3 has 2 cells"),
        (b"a,b,c\n1,2,3\n4\n6,7,8\n", {}, "ragged_row", "Line 3 has 1 cells"),
        (b"a,b,c\n1,2,3\n4,5,6\n6,7,8,5\n", {}, "ragged_row", "Line 4 has 4 cells"),
        (b"id,t,y\n1,1,2,5\n1,2,3,5\n2,1,4,5\n", {}, "ragged_row", "decimal commas"),
        (b'a,b,c\n1,2,x\n1,3,"tall\n2,2,x\n2,3,y\n', {}, "unclosed_quote", "row 2"),
        (b'a,b,c\n1,2,"x\n1,3,y\n2,2,z"\n2,3,y\n', {}, "unclosed_quote", "row 1"),
        (b"a,b\n\xe9,1\n", {"encoding": "utf-8"}, "wrong_encoding", "encoding"),
        (b"a,b\n1,1\n", {"encoding": "zlib"}, "unknown_encoding", "zlib"),
        (b"a,b\n1,1\n", {"header_row": 9}, "no_header", "header_row"),
        (b"a,b\n1,1\n", {"sheet": "1"}, "missing_sheet", "workbooks"),
        (b"%PDF-1.7\n", {}, "unsupported_format", "PDF"),
        (b"<html><table>", {}, "unsupported_format", "HTML"),
        (gzip.compress(b"X\n\0\0\0\3"), {}, "damaged_file", "R file"),
        (bytes(range(256)), {}, "unsupported_format", "not text"),
        (gzip.compress(b"a,b\n" + b"1,2\n" * 99)[:-6], {}, "damaged_file", "gzip"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(data, options, code, words, refusal):
    error = refusal(data, **options)
    assert error.code == code
    assert words in error.message


def test_header_row_overrides_the_guess(read):
    data = "site,north,2025\nid,t,y\n1,2,3\n"
    assert list(read(data, header_row=2).frame) == ["id", "t", "y"]


def test_a_header_of_numbers_below_a_title_is_found(read):
    frame = read("CD4 counts\n,-18,-17,-16\n1,NA,500,NA\n2,610,,580\n").frame
    assert list(frame) == ["row", "-18", "-17", "-16"]


def test_comments_and_notes_with_spaces_do_not_make_the_space_a_delimiter(read):
    rows = "".join(f"P{k},<{k},seen by nurse {k}\n" for k in range(9))
    assert list(read(f"# Exported: today\nid,crp,note\n{rows}").frame) == ["id", "crp", "note"]


def test_a_subject_called_mean_is_kept(read):
    assert len(read("id,t,y\nAnn,1,2\nAnn,2,3\nMean,1,4\nMean,2,5\n").frame) == 4


def test_what_is_skipped_is_reported_without_quoting_it(read):
    table = read("Patient 8841\nid,t,y\na,1,2\nb,2,3\nTotal,3,5\nPatient 8841\n")
    assert set(codes(table)) == {"title_skipped", "lines_skipped", "totals_skipped"}
    assert "8841" not in str(table.warnings)


LABELS = st.text("abZé中 ,;\t|\"'\n#.-", min_size=1, max_size=8).map(lambda label: f"s{label}x")
NUMBERS = st.one_of(st.none(), st.integers(-(10**9), 10**9).map(lambda k: k / 100))
ROWS = st.lists(st.tuples(LABELS, st.integers(-99, 99), NUMBERS), min_size=2, max_size=12)


@settings(max_examples=100)
@given(
    rows=ROWS,
    order=st.permutations(["id", "t", "y"]),
    delimiter=st.sampled_from(",;\t|"),
    marks=st.sampled_from([("", "."), ("", ","), (",", "."), (".", ","), ("\u00a0", ",")]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    gap=st.sampled_from(["", "NA", "NaN", ".", "NULL", "#N/A"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    above=st.sampled_from(["", "A title{end}{end}", "sep={delimiter}{end}"]),
    padding=st.sampled_from(["", " "]),
    packed=st.booleans(),
)
def test_random_tables_survive_random_dialects(
    read, rows, order, delimiter, marks, quoting, line_end, gap, encoding, above, padding, packed
):
    table = pd.DataFrame(rows, columns=["id", "t", "y"]).astype({"y": float})[order]
    spelling = dict(zip(map(ord, ",."), marks, strict=True))
    written = table.assign(
        y=[gap if np.isnan(y) else padding + f"{y:,.2f}".translate(spelling) for y in table["y"]]
    )
    lines = [list(written), *written.to_numpy().tolist()]
    content = above.format(end=line_end, delimiter=delimiter)
    for line in lines:
        buffer = io.StringIO()
        csv.writer(buffer, delimiter=delimiter, quoting=quoting).writerow(line)
        content += buffer.getvalue().removesuffix("\r\n") + line_end
    data = content.encode(encoding)
    frame = read(gzip.compress(data) if packed else data).frame
    pd.testing.assert_frame_equal(frame, table, check_dtype=False, check_exact=True)


PIECES = [
    *(bytes([c]) for c in b'\n\r,;\t "#{[0.\0\xff'),
    b"a",
    b"1,5",
    b"sep=",
    b"\xff\xfe",
    b"NA",
]


@settings(max_examples=100)
@given(st.lists(st.sampled_from(PIECES), max_size=30).map(b"".join))
def test_any_text_gives_a_table_or_a_data_error(read, data):
    try:
        table = read(data)
    except DataError as error:
        message = error.message
    else:
        message = "Read." if table.frame.size else ""
    assert message.endswith((".", "?"))
