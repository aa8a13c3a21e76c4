"""Tables from arrays: netCDF and CDF files, and xarray and pandas objects."""

import re
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxmag.arrays import Array
from jaxmag.errors import InputError
from jaxmag.io.files import PathLike, read_bytes
from jaxmag.io.netcdf import ASSUMPTIONS, check_version, read_groups
from jaxmag.io.notes import note
from jaxmag.io.tables.columns import LABELS, LATITUDES, ROLES, split_name
from jaxmag.io.tables.grid_tables import grid_axes, grid_table, stated_system
from jaxmag.io.tables.line_index import is_ragged, with_line_variables
from jaxmag.io.tables.table import Share, Table
from jaxmag.io.tables.units import unit_from

_LATITUDE_NAMES = {spelling for role in LATITUDES for spelling in ROLES[role]}
# A file is read in shares only if it has this many records for each process. In a shorter one,
# another dimension could have the same length and be mistaken for that of the records.
_LONG = 100
_IS_SHARE = "jaxmag holds a share"


def _table(source: str, arrays: dict[str, Any], units: dict[str, Any], copy: bool = True) -> Table:
    """Make a table of the arrays that are as long as the latitude.

    A vector is split into the columns name_N, name_E and name_C.
    """
    lengths = [
        len(a) for name, a in arrays.items() if split_name(name)[0] in _LATITUDE_NAMES and a.ndim
    ]
    length = lengths[0] if lengths else max((len(a) for a in arrays.values() if a.ndim), default=0)
    if length == 0:
        raise InputError(f"{source}: there are no records.")
    columns, stated = {}, {}
    for name, values in arrays.items():
        if values.shape in ((length, 3), (length, 2)):
            axes = "NEC" if values.shape[1] == 3 else "12"
            parts = {f"{name}_{axis}": values[:, i] for i, axis in enumerate(axes)}
        else:
            parts = {name: values} if values.shape == (length,) else {}
        for part, column in parts.items():
            cells = column.astype(str) if column.dtype.kind == "S" else column
            columns[part] = pd.Series(cells, copy=copy)
            stated[part] = unit_from(units.get(name)) or split_name(name)[1]
    return Table(source, columns, lambda row: f"record {row}", stated)


def dataset_table(
    dataset: xr.Dataset, source: str = "the dataset", *, copy: bool = True, is_mapped: bool = False
) -> Table:
    """From an xarray Dataset. Without `copy`, the table takes over its arrays.

    `is_mapped` means that the user gave a system, so a grid's x and y are not taken for degrees.
    """
    if (axes := grid_axes(dataset)) is not None:
        return grid_table(dataset, axes, source, is_mapped)
    dataset = with_line_variables(dataset, source)
    arrays: dict[str, Any] = {
        str(name): variable.values for name, variable in dataset.variables.items()
    }
    for role in LABELS:
        if f"{role}_names" in arrays and role in arrays:
            names = pd.Index([str(name) for name in arrays.pop(f"{role}_names")])
            arrays[role] = pd.Categorical.from_codes(arrays[role], categories=names)
    units = {
        str(name): variable.attrs.get("units", "") for name, variable in dataset.variables.items()
    }
    table = _table(source, arrays, units, copy)
    for name, variable in dataset.variables.items():
        words = (
            str(variable.attrs.get(key, "")) for key in ("long_name", "standard_name", "units")
        )
        table.descriptions[str(name)] = " ".join(words).replace("_", " ")
    table.crs = stated_system(dataset, None, source) if not _latitudes(dataset) else None
    return table


def frame_table(frame: pd.DataFrame, source: str = "the data frame") -> Table:
    """From a pandas DataFrame. Cells that hold arrays, as viresclient makes them, are vectors."""
    if isinstance(frame.index, pd.DatetimeIndex):
        frame = frame.rename_axis(frame.index.name or "time").reset_index()
    arrays: dict[str, Any] = {}
    for name, column in frame.items():
        is_vector = len(column) and isinstance(column.iloc[0], np.ndarray | list)
        if not is_vector or column.map(np.shape).nunique() == 1:
            arrays[str(name)] = np.stack(column.to_list()) if is_vector else column.array
    return _table(source, arrays, {})


def netcdf_tables(path: PathLike, share: Share, is_mapped: bool) -> list[Table]:
    """One table for each group that has a latitude. Only the `share` of a long one is loaded."""

    def narrow(group: xr.Dataset) -> xr.Dataset:
        length = next((len(v) for v in _latitudes(group) if v.ndim), 0)
        if share.parts == 1 or length < _LONG * share.parts or grid_axes(group) or is_ragged(group):
            return group
        along = [name for name, size in group.sizes.items() if size == length]
        return group.isel(dict.fromkeys(along, share.rows)).assign_attrs({_IS_SHARE: True})

    groups, tables = read_groups(path, narrow), []
    for name, group in groups.items():
        check_version(path, group)
        if len(groups) == 1 or _latitudes(group):
            source = str(path) if name == "/" else f"{path}, group {name}"
            table = dataset_table(group, source, copy=False, is_mapped=is_mapped)
            table.format = "netCDF"
            for line in str(group.attrs.get(ASSUMPTIONS, "")).splitlines():
                note(path, f"Made from {line}")
            tables.append(share.of(table, is_taken=_IS_SHARE in group.attrs))
    if not tables:
        raise InputError(f"{path}: no group has a latitude.")
    return tables


def _latitudes(group: xr.Dataset) -> list[xr.Variable]:
    return [v for n, v in group.variables.items() if split_name(str(n))[0] in _LATITUDE_NAMES]


def cdf_table(path: PathLike) -> Table:
    """From a NASA CDF file, which may be in a ZIP."""
    import cdflib

    content = read_bytes(path)
    # The global descriptor holds the file's length, and cdflib reads past a cut without a word.
    if content[:8] == b"\xcd\xf3\x00\x01\x00\x00\xff\xff":
        descriptor = int.from_bytes(content[20:28], "big")
        if (
            not descriptor + 44
            <= len(content)
            >= int.from_bytes(content[descriptor + 36 : descriptor + 44], "big")
        ):
            raise InputError(f"{path}: the CDF file is cut short.")
    arrays, units, sphere = {}, {}, None
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, "data.cdf")).write_bytes(content)
        try:
            cdf = cdflib.CDF(copy)
            for name in cdf.cdf_info().zVariables + cdf.cdf_info().rVariables:
                if (description := cdf.varinq(name)).Last_Rec < 0:
                    continue
                values: Array = np.asarray(cdf.varget(name))
                if values.ndim == len(description.Dim_Sizes):
                    values = values[None]
                attributes = cdf.varattsget(name)
                if description.Data_Type_Description == "CDF_EPOCH":
                    since_1970 = np.where(values > 0, values - 62_167_219_200_000, np.nan)
                    values = np.rint(since_1970 * 1000).astype("datetime64[us]")
                elif description.Data_Type_Description in ("CDF_EPOCH16", "CDF_TIME_TT2000"):
                    values = cdflib.cdfepoch.to_datetime(values)
                elif values.dtype.kind == "f" and "FILLVAL" in attributes:
                    values = np.where(values == attributes["FILLVAL"], np.nan, values)
                arrays[name], units[name] = values, attributes.get("UNITS", "")
                if name.upper() == "GEO_ALT":
                    sphere = attributes.get("REFRADIUS") or cdf.globalattsget().get("REFRADIUS")
        except Exception as error:  # cdflib has no error class, and fails in many ways on damage
            raise InputError(f"{path}: the CDF file is damaged ({error}).") from None
    table = replace(_table(str(path), arrays, units), format="CDF")
    if stated := re.search(r"\d{4}(\.\d*)?(?!\d)", str(sphere)):
        name = next(name for name in table.columns if name.upper() == "GEO_ALT")
        table.assume("radius_km", table.numbers(name) + float(stated[0]))
        note(path, f"GEO_ALT is in km above its REFRADIUS, {float(stated[0]):g} km.")
    return table
