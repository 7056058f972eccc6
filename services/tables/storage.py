"""The stored form of a table: an Arrow IPC stream, with the readers' notes in its metadata."""

import pandas as pd
import pyarrow as pa

from shared_core.base.errors import DataError
from shared_core.tables.notes import NOTES_KEY

_NULLABLE = {pa.bool_(): pd.BooleanDtype()}
# Below this size, compression saves less than it costs.
_COMPRESS_FROM = 2**20


def encode_table(frame: pd.DataFrame) -> bytes:
    """Return a frame from the readers as bytes. Equal frames give equal bytes."""
    table = pa.Table.from_arrays(
        [pa.array(cells) for _, cells in frame.items()],
        names=[str(name) for name in frame.columns],
        metadata={NOTES_KEY: frame.attrs[NOTES_KEY]} if NOTES_KEY in frame.attrs else None,
    )
    codec = "lz4" if table.nbytes > _COMPRESS_FROM else None
    options = pa.ipc.IpcWriteOptions(compression=codec, use_threads=False)
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema, options=options) as writer:
        writer.write_table(table)
    encoded: bytes = sink.getvalue().to_pybytes()
    return encoded


def decode_table(data: bytes) -> pd.DataFrame:
    """Return the frame that `encode_table` was given."""
    try:
        options = pa.ipc.IpcReadOptions(use_threads=False)
        table = pa.ipc.open_stream(data, options=options).read_all()
    except (pa.ArrowException, OSError):
        raise DataError("damaged_file", "The stored table is damaged. Upload it again.") from None
    frame = as_frame(table)
    if notes := (table.schema.metadata or {}).get(NOTES_KEY.encode()):
        frame.attrs[NOTES_KEY] = notes.decode()
    return frame


def as_frame(table: pa.Table) -> pd.DataFrame:
    """Convert as the readers and the store both do, so that their frames have the same types."""
    frame: pd.DataFrame = table.to_pandas(
        use_threads=False, ignore_metadata=True, types_mapper=_NULLABLE.get
    )
    return frame
