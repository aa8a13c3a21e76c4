"""Tables in Apache Parquet."""

from dataclasses import replace

import pyarrow as pa

from jaxmag.errors import InputError
from jaxmag.io.files import PathLike, is_packed, read_bytes
from jaxmag.io.tables.array_tables import frame_table
from jaxmag.io.tables.table import Table
from jaxmag.memory import require_memory

# A cell is a float, which is held once by Arrow and once by pandas.
_BYTES_PER_CELL = 16.0


def parquet_table(path: PathLike) -> Table:
    """Read all the rows, once the file's own count shows that they fit the memory."""
    from pyarrow import parquet

    try:
        with (
            pa.BufferReader(read_bytes(path)) if is_packed(path) else pa.OSFile(str(path)) as stream
        ):
            file = parquet.ParquetFile(stream)
            cells = file.metadata.num_rows * file.metadata.num_columns
            require_memory(_BYTES_PER_CELL * cells, f"{path}", "Split the file.")
            frame = file.read().to_pandas(date_as_object=False)
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, LookupError, TypeError):
        raise InputError(f"{path}: the Parquet file is cut short or damaged.") from None
    # pandas keeps a table's index apart from its columns.
    named = [name for name in frame.index.names if name is not None and name not in frame]
    return replace(frame_table(frame.reset_index(named), str(path)), format="Parquet")
