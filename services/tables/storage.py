"""The stored form of a table: an Arrow IPC stream."""

import pandas as pd
import pyarrow as pa

from shared_core.errors import DataError


def encode_table(frame: pd.DataFrame) -> bytes:
    """Return the frame as bytes."""
    table = pa.Table.from_pandas(frame, preserve_index=False, nthreads=1)
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return bytes(sink.getvalue())


def decode_table(data: bytes) -> pd.DataFrame:
    """Return the frame that `encode_table` was given."""
    try:
        frame: pd.DataFrame = pa.ipc.open_stream(data).read_all().to_pandas(use_threads=False)
    except (pa.ArrowException, OSError):
        raise DataError("damaged_file", "The stored table is damaged. Upload it again.") from None
    return frame
