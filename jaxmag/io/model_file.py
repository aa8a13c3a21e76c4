"""model.nc: a model in its own basis."""

from dataclasses import asdict, fields
from typing import Any

import numpy as np
import xarray as xr

from jaxmag.bases.harmonics import Harmonics
from jaxmag.bases.model import Model
from jaxmag.bases.monopoles import Monopoles
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import Body
from jaxmag.geometry.positions import Positions
from jaxmag.io.files import PathLike
from jaxmag.io.netcdf import read_own, write_dataset


def write_model(path: PathLike, model: Model, *, overwrite: bool = False) -> None:
    """Write a model of any basis as netCDF. `read_model` reads it back exactly."""
    if not isinstance(model, Model):
        raise InputError("write_model takes a Model. Gauss coefficients go to write_shc.")
    name = next(name for name, (kind, *_) in _BASES.items() if isinstance(model.basis, kind))
    dataset = _BASES[name][1](model.basis, np.asarray(model.parameters))
    write_dataset(path, dataset.assign_attrs(basis=name, **asdict(model.basis.body)), "model", overwrite)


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
        {n: ("source", np.asarray(getattr(basis.sources, n)), {"units": u}) for n, u in units.items()},
    )


def _read_monopoles(dataset: xr.Dataset, body: Body) -> Model:
    sources = Positions(**{n: dataset[n].values for n in ("latitude", "longitude", "radius_km")})
    return Model(Monopoles(sources, body=body), dataset["amplitude"].values)


def _write_harmonics(basis: Harmonics, parameters: np.ndarray) -> xr.Dataset:
    return xr.Dataset(
        {"coefficient": ("term", parameters, {"units": "nT"})},
        attrs={"lowest_degree": basis.lowest, "highest_degree": basis.highest},
    )


def _read_harmonics(dataset: xr.Dataset, body: Body) -> Model:
    band = (int(dataset.attrs[f"{end}_degree"]) for end in ("lowest", "highest"))
    return Model(Harmonics(*band, body=body), dataset["coefficient"].values)


_BASES: dict[str, Any] = {
    "monopoles": (Monopoles, _write_monopoles, _read_monopoles),
    "harmonics": (Harmonics, _write_harmonics, _read_harmonics),
}
