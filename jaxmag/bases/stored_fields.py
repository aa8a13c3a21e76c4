"""A basis's fields as the variables and attributes of a dataset."""

import json
from dataclasses import asdict, fields
from typing import Any, TypeVar

import equinox as eqx
import numpy as np
import xarray as xr

from jaxmag.errors import InputError
from jaxmag.geometry.bodies import Body
from jaxmag.geometry.caps import Cap
from jaxmag.geometry.positions import Positions

Kind = TypeVar("Kind")
_UNITS = {"latitude": "degrees_north", "longitude": "degrees_east", "radius_km": "km"}
_RECORDS: dict[str, Any] = {"Body": Body, "Cap": Cap, "Positions": Positions}


def source_coordinates(sources: Positions) -> dict[str, Any]:
    """The coordinates of a dataset along the dimension "source"."""
    return {
        name: ("source", np.asarray(getattr(sources, name)), {"units": unit})
        for name, unit in _UNITS.items()
    }


def stored_sources(dataset: xr.Dataset) -> Positions:
    """The inverse of `source_coordinates`."""
    return Positions(**{name: dataset[name].values for name in _UNITS})


def from_attributes(kind: Any, dataset: xr.Dataset, prefix: str = "") -> Any:
    """Build a dataclass of numbers from the attributes named `prefix` plus each field."""
    return kind(**{field.name: float(dataset.attrs[prefix + field.name]) for field in fields(kind)})


def fields_to_dataset(basis: Any) -> xr.Dataset:
    """Arrays become variables. The attribute "fields" holds the rest, as JSON."""
    variables = {}

    def outline(name: str, value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if eqx.is_array(value):
            variables[name] = ([f"{name}_{axis}" for axis in range(value.ndim)], np.asarray(value))
            return {"variable": name}
        if type(value) in _RECORDS.values():
            parts = {key: outline(f"{name}_{key}", part) for key, part in asdict(value).items()}
            return {"record": type(value).__name__, "fields": parts}
        if isinstance(value, tuple):
            return [outline(f"{name}_{index}", part) for index, part in enumerate(value)]
        if value is None or isinstance(value, int | float | str):
            return value
        raise InputError(
            f"{type(basis).__name__} holds a {type(value).__name__}, which cannot be stored as "
            "it is. Give the basis its own to_dataset and from_dataset."
        )

    stored = {f.name: outline(f"basis_{f.name}", getattr(basis, f.name)) for f in fields(basis)}
    return xr.Dataset(variables, attrs={"fields": json.dumps(stored)})


def fields_from_dataset(kind: type[Kind], dataset: xr.Dataset) -> Kind:
    """The inverse of `fields_to_dataset`. It goes around __init__, whose arguments may differ."""

    def restored(outline: Any) -> Any:
        if isinstance(outline, list):
            return tuple(map(restored, outline))
        if not isinstance(outline, dict):
            return outline
        if "variable" in outline:
            return dataset[outline["variable"]].values
        parts = {key: restored(part) for key, part in outline["fields"].items()}
        return _RECORDS[outline["record"]](**parts)

    basis, stored = object.__new__(kind), json.loads(dataset.attrs["fields"])
    for field in fields(kind):  # type: ignore[arg-type]
        object.__setattr__(basis, field.name, restored(stored[field.name]))
    return basis
