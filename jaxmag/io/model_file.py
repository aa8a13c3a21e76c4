"""model.nc: a model in its own basis."""

from dataclasses import asdict, fields
from typing import Any

import numpy as np
import xarray as xr

from jaxmag.bases.cap_harmonics import CapHarmonics
from jaxmag.bases.harmonics import Harmonics
from jaxmag.bases.model import Model
from jaxmag.bases.monopoles import Monopoles
from jaxmag.bases.tesseroids import Tesseroids
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import Body
from jaxmag.geometry.caps import Cap
from jaxmag.geometry.positions import Positions
from jaxmag.io.files import PathLike, file_kind
from jaxmag.io.netcdf import read_groups, read_own, write_dataset


def write_model(path: PathLike, model: Model, *, overwrite: bool = False) -> None:
    """Write a model of any basis as netCDF. `read_model` reads it back exactly."""
    if not isinstance(model, Model):
        raise InputError("write_model takes a Model. Gauss coefficients go to write_shc.")
    name = next(name for name, (kind, *_) in _BASES.items() if isinstance(model.basis, kind))
    dataset = _BASES[name][1](model.basis, np.asarray(model.parameters))
    if model.basis.cap is not None:
        dataset.attrs |= {f"cap_{name}": value for name, value in asdict(model.basis.cap).items()}
    write_dataset(
        path, dataset.assign_attrs(basis=name, **asdict(model.basis.body)), "model", overwrite
    )


def is_model_file(path: PathLike) -> bool:
    """Whether `write_model` wrote it."""
    groups = read_groups(path).values() if file_kind(path) == "netcdf" else []
    return any(group.attrs.get("jaxmag_format") == "model" for group in groups)


def read_model_file(path: PathLike) -> Model:
    """Read what `write_model` wrote."""
    dataset = read_own(path, "model")
    try:
        return _BASES[dataset.attrs["basis"]][2](dataset, _from_attributes(Body, dataset))
    except KeyError as error:
        raise InputError(f"{path}: the model file is damaged or too new: no {error}.") from None


def _from_attributes(kind: Any, dataset: xr.Dataset, prefix: str = "") -> Any:
    return kind(**{field.name: float(dataset.attrs[prefix + field.name]) for field in fields(kind)})


def _write_monopoles(basis: Monopoles, parameters: np.ndarray) -> xr.Dataset:
    units = {"latitude": "degrees_north", "longitude": "degrees_east", "radius_km": "km"}
    return xr.Dataset(
        {"amplitude": ("source", parameters, {"units": "nT"})},
        {
            n: ("source", np.asarray(getattr(basis.sources, n)), {"units": u})
            for n, u in units.items()
        },
    )


def _read_monopoles(dataset: xr.Dataset, body: Body) -> Model:
    sources = Positions(**{n: dataset[n].values for n in ("latitude", "longitude", "radius_km")})
    region = _from_attributes(Cap, dataset, "cap_") if "cap_half_angle" in dataset.attrs else None
    return Model(Monopoles(sources, body=body, region=region), dataset["amplitude"].values)


def _write_harmonics(basis: Harmonics, parameters: np.ndarray) -> xr.Dataset:
    return xr.Dataset(
        {"coefficient": ("term", parameters, {"units": "nT"})},
        attrs={"lowest_degree": basis.lowest, "highest_degree": basis.highest},
    )


def _read_harmonics(dataset: xr.Dataset, body: Body) -> Model:
    band = (int(dataset.attrs[f"{end}_degree"]) for end in ("lowest", "highest"))
    return Model(Harmonics(*band, body=body), dataset["coefficient"].values)


def _write_tesseroids(basis: Tesseroids, parameters: np.ndarray) -> xr.Dataset:
    columns = np.column_stack([parameters, basis.edges, basis.radii_km, basis.inducing_nt])
    units = ["1", *["degrees"] * 4, "km", "km", "nT", "nT", "nT"]
    is_grid = len(basis.shape) == 3
    axes = ("layer", "latitude", "longitude") if is_grid else ("cell",)
    dataset = xr.Dataset(
        {
            name: (axes, column.reshape(basis.shape if is_grid else -1), {"units": unit})
            for name, column, unit in zip(
                ("susceptibility", *_CELL, *_INDUCING), columns.T, units, strict=True
            )
        }
    )
    if not is_grid:
        return dataset
    latitude, longitude = (
        a.reshape(basis.shape) for a in (basis.centres.latitude, basis.centres.longitude)
    )
    dataset = dataset.assign_coords(
        latitude=("latitude", latitude[0, :, 0], {"units": "degrees_north"}),
        longitude=("longitude", longitude[0, 0], {"units": "degrees_east"}),
    )
    return dataset.squeeze("layer") if basis.shape[0] == 1 else dataset


def _read_tesseroids(dataset: xr.Dataset, body: Body) -> Model:
    if "latitude" in dataset.dims and "layer" not in dataset.dims:
        dataset = dataset.expand_dims("layer")
    inducing = np.stack([dataset[name].values for name in _INDUCING], axis=-1)
    cells = Tesseroids(
        **{name: dataset[name].values for name in _CELL}, inducing=inducing, body=body
    )
    return Model(cells, dataset["susceptibility"].values.reshape(-1))


def _write_cap(basis: CapHarmonics, parameters: np.ndarray) -> xr.Dataset:
    terms = {name: ("term", values) for name, values in basis.terms().items()}
    attributes = {name: getattr(basis, name) for name in _TRUNCATION}
    return xr.Dataset({"coefficient": ("term", parameters, {"units": "nT"})}, terms, attributes)


def _read_cap(dataset: xr.Dataset, body: Body) -> Model:
    truncation = {name: dataset.attrs[name].item() for name in _TRUNCATION}
    basis = CapHarmonics(_from_attributes(Cap, dataset, "cap_"), **truncation, body=body)
    return Model(basis, dataset["coefficient"].values)


_CELL = ("west", "east", "south", "north", "bottom_radius_km", "top_radius_km")
_INDUCING = ("inducing_r", "inducing_theta", "inducing_phi")
_TRUNCATION = ("kmax", "pmax", "mehler_order", "bottom_radius_km", "top_radius_km")
_BASES: dict[str, Any] = {
    "monopoles": (Monopoles, _write_monopoles, _read_monopoles),
    "harmonics": (Harmonics, _write_harmonics, _read_harmonics),
    "tesseroids": (Tesseroids, _write_tesseroids, _read_tesseroids),
    "cap_harmonics": (CapHarmonics, _write_cap, _read_cap),
}
