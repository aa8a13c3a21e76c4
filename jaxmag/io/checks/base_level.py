"""Anomalies to which a contractor added a constant, so that they look like a total field."""

import numpy as np

from jaxmag.arrays import Array
from jaxmag.io.tables.column_reader import ColumnReader


def without_base_level(reader: ColumnReader, columns: dict[str, Array]) -> dict[str, Array]:
    """The columns, with the total field less the layout's base level as total_field_anomaly."""
    level = reader.layout.base_level
    role = next((r for r in ("total_field_anomaly", "total_field") if r in columns), None)
    if level is None or level == "none":
        return columns
    if role is None or np.isnan(values := columns[role]).all():
        reader.note("There is no total field, so --base-level is not used.")
        return columns
    level = float(np.nanmedian(values) if level == "median" else level)
    is_smaller = np.nanmedian(np.abs(values - level)) <= np.nanmedian(np.abs(values))
    if not is_smaller and "base_level" in reader.layout._shared:
        reader.note("--base-level is not used, as it would make this file's values larger.")
        return columns
    doubt = "" if is_smaller else " That makes them larger."
    reader.note(
        f"A base level of {level:,.1f} nT is taken off the anomalies, and no core field.{doubt}"
    )
    kept = {name: column for name, column in columns.items() if name != "total_field"}
    return kept | {"total_field_anomaly": values - level}
