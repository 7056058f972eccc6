import struct

import pytest

from services.tables.limits import TableLimits
from services.tables.options import ReadOptions
from services.tables.reading import read_table
from services.tables.storage import decode_table, encode_table
from shared_core.analysis import run_test
from shared_core.base.errors import DataError
from shared_core.simulation.example import example_table


@pytest.fixture(scope="session")
def read():
    """Return a function that reads bytes or text, and checks that the store keeps the frame."""

    def read_file(data, limits=None, **options):
        data = data.encode() if isinstance(data, str) else data
        table = read_table(data, ReadOptions(**options), TableLimits(**(limits or {})))
        stored = decode_table(encode_table(table.frame))
        assert stored.equals(table.frame)
        assert stored.attrs == table.frame.attrs
        assert len(table.describe()) == table.frame.shape[1]
        return table

    return read_file


@pytest.fixture(scope="session")
def refusal(read):
    """Return a function that gives the error for a file."""

    def error_of(data, limits=None, **options):
        with pytest.raises(DataError) as caught:
            read(data, limits, **options)
        return caught.value

    return error_of


@pytest.fixture
def clean():
    return clean_table()


def clean_table():
    """The example with a label outside ASCII, a response in the thousands, and one gap."""
    table = example_table(12)
    table["arm"] = table["arm"].replace("control", "contrôle")
    table["score"] = (table["score"] * 21).round(1)
    table.loc[5, "score"] = None
    return table


@pytest.fixture(scope="session")
def outcome():
    """Return a function that gives what tests which use every column find in a frame."""

    def analyse(frame, **settings):
        given = {"subject": "patient", "time": "week", "response": "score", "seed": 1} | settings
        given.setdefault("covariates", ["sleep", "arm"])
        regression = run_test("covariate-quasi-f", frame, term_table=False, **given)
        covariance = run_test(
            "covariance-bootstrap", frame, n_resamples=99, **given | {"covariates": []}
        )
        found = [regression.statistic, covariance.statistic, covariance.p_value]
        return [*found, covariance.sample.observations]

    return analyse


@pytest.fixture(scope="session")
def clean_outcome(outcome):
    return pytest.approx(outcome(clean_table()), rel=1e-7)


@pytest.fixture(scope="session")
def sas7bdat():
    """Return a writer of the smallest SAS data set: 32-bit, a page of metadata and one of rows."""

    def padded(size, *fields):
        block = bytearray(size)
        for offset, value in fields:
            packed = struct.pack("<I", value) if isinstance(value, int) else value
            block[offset : offset + len(packed)] = packed
        return bytes(block)

    def write(frame):
        is_text = [frame[name].dtype.kind not in "if" for name in frame]
        count, page, width = len(is_text), 2**14, 16
        text, names, layouts, row_size = bytes(24), b"", b"", 0
        for name, textual in zip(frame, is_text, strict=True):
            names += struct.pack("<HHH2x", 0, len(text) + 8, len(name))
            text += name.encode().ljust(width)
            layouts += struct.pack("<II2xBx", row_size, width if textual else 8, 1 + textual)
            row_size += width if textual else 8

        def listing(signature, body):
            return struct.pack("<IH6x", signature, len(body) + 8) + body + bytes(8)

        headers = [
            padded(480, (0, 0xF7F7F7F7), (20, row_size), (24, len(frame)), (36, count)),
            padded(12, (0, 0xF6F6F6F6), (4, count)),
            listing(0xFFFFFFFD, text),
            listing(0xFFFFFFFF, names),
            listing(0xFFFFFFFC, layouts),
            *[padded(52, (0, 0xFFFFFBFE))] * count,
        ]
        fields, end = [(16, struct.pack("<HHH", 0, len(headers), len(headers)))], page
        for place, header in enumerate(headers):
            end -= len(header)
            fields += [(24 + 12 * place, struct.pack("<II", end, len(header))), (end, header)]
        rows = b"".join(
            cell.encode().ljust(width) if textual else struct.pack("<d", cell)
            for row in frame.itertuples(index=False)
            for cell, textual in zip(row, is_text, strict=True)
        )
        magic = bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")
        start = [(12, magic), (32, b'"\0\0"\0\x01\x021'), (70, b"\x14"), (84, b"SAS FILE")]
        sizes = [(156, b"DATA    "), (196, 1024), (200, page), (204, 2), (216, b"9.0401M2Linux")]
        data = [(16, struct.pack("<HH", 256, len(frame))), (24, rows)]
        return padded(1024, *start, *sizes) + padded(page, *fields) + padded(page, *data)

    return write
