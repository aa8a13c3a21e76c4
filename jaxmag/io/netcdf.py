"""Opening and writing netCDF, and the version stamps of jaxmag's own files."""

import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import xarray as xr

from jaxmag import __version__
from jaxmag.errors import InputError
from jaxmag.io.files import PathLike, is_packed, opened, read_bytes, written_whole
from jaxmag.memory import require_memory

FORMAT_VERSIONS = {"model": 1, "observations": 1, "checkpoint": 4}
# The attribute that keeps what was assumed of the files behind a result.
ASSUMPTIONS = "jaxmag_assumptions"


def read_groups(
    path: PathLike, narrow: Callable[[xr.Dataset], xr.Dataset] = lambda group: group
) -> dict[str, xr.Dataset]:
    """Every group that holds variables. Only what `narrow` leaves of each is loaded."""
    with opened(path) as stream:
        start = stream.read(4)
    # SciPy notices a classic file that is cut short, where the C library reads zeros.
    engine = "scipy" if start in (b"CDF\x01", b"CDF\x02") else "netcdf4"
    source: Any = read_bytes(path) if is_packed(path) or engine == "scipy" else path
    try:
        # A classic file has no groups, and SciPy's reader cannot be asked for them.
        if engine == "scipy":
            groups = {"/": xr.open_dataset(source, engine=engine, decode_timedelta=False)}
        else:
            groups = xr.open_groups(source, engine=engine, decode_timedelta=False)
        try:
            kept = {name: narrow(group) for name, group in groups.items() if group.variables}
            require_memory(sum(g.nbytes for g in kept.values()), f"{path}", "Split the file.")
            return {name: group.load() for name, group in kept.items()}
        finally:
            for group in groups.values():
                group.close()
    except InputError:
        raise
    except (OSError, ValueError, TypeError, LookupError, RuntimeError, struct.error) as error:
        cause = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise InputError(f"{path}: the netCDF file is cut short or damaged ({cause}).") from None


def read_own(path: PathLike, kind: str) -> xr.Dataset:
    """Read a file that jaxmag wrote, and refuse it unless it is of this `kind`."""
    dataset = read_groups(path).get("/")
    if dataset is None or dataset.attrs.get("jaxmag_format") != kind:
        raise InputError(f"{path}: this netCDF file is not a jaxmag {kind}.")
    check_version(path, dataset)
    return dataset


def check_version(path: PathLike, dataset: xr.Dataset) -> None:
    """Refuse a file from a later jaxmag."""
    known = FORMAT_VERSIONS.get(str(dataset.attrs.get("jaxmag_format")))
    version = dataset.attrs.get("jaxmag_format_version", 0)
    if known is not None and version > known:
        raise InputError(f"{path} has format version {version}. It needs a later jaxmag.")


def stamp(kind: str | None) -> dict[str, Any]:
    """The attributes that name the writer and, for one of jaxmag's own formats, its version."""
    format_attributes = (
        {"jaxmag_format": kind, "jaxmag_format_version": FORMAT_VERSIONS[kind]} if kind else {}
    )
    return {"source": f"jaxmag {__version__}", **format_attributes}


@contextmanager
def as_os_error(path: PathLike) -> Iterator[None]:
    """Raise an OSError for a full disk, which the netCDF library reports as a RuntimeError."""
    try:
        yield
    except RuntimeError as error:
        raise OSError(f"{path} could not be written ({error}). The disk may be full") from None


def write_dataset(path: PathLike, dataset: xr.Dataset, kind: str | None, overwrite: bool) -> None:
    """Write a dataset with its version stamp. The file appears only once it is complete."""
    with written_whole(path, overwrite) as partial, as_os_error(path):
        dataset.assign_attrs(stamp(kind)).to_netcdf(partial, engine="netcdf4")
