"""model.nc: a model in its own basis."""

import importlib
import pkgutil
from dataclasses import asdict

import numpy as np

from jaxmag import bases
from jaxmag.bases.basis import STORED_BASES
from jaxmag.bases.model import Model
from jaxmag.bases.stored_fields import from_attributes
from jaxmag.errors import InputError
from jaxmag.geometry.bodies import Body
from jaxmag.io.files import PathLike
from jaxmag.io.kinds import file_kind
from jaxmag.io.netcdf import read_groups, read_own, write_dataset

_DRAWS = "posterior_draws"


def write_model(path: PathLike, model: Model, *, overwrite: bool = False) -> None:
    """Write a model of any basis as netCDF. `read_model` reads it back exactly.

    Args:
        path: The file.
        model: With its basis.
        overwrite: Whether to replace an existing file.

    Example:
        >>> jm.write_model("dipole.nc", jm.Model(jm.Harmonics(1, 1), [3.0, 2.0, 1.0]))
        >>> jm.read_model("dipole.nc").parameters
        array([3., 2., 1.])
    """
    if not isinstance(model, Model):
        raise InputError("write_model takes a Model. Gauss coefficients go to write_shc.")
    basis = model.basis
    dataset = basis.to_dataset(np.asarray(model.parameters))
    if model.draws is not None:
        words = {"long_name": "parameters drawn from the posterior"}
        dataset[_DRAWS] = (("draw", "drawn_parameter"), np.asarray(model.draws), words)
    if basis.cap is not None:
        dataset.attrs |= {f"cap_{name}": value for name, value in asdict(basis.cap).items()}
    dataset = dataset.assign_attrs(basis=basis.stored_name, **asdict(basis.body))
    write_dataset(path, dataset, "model", overwrite)


def is_model_file(path: PathLike) -> bool:
    """Whether `write_model` wrote it."""
    groups = read_groups(path).values() if file_kind(path) == "netcdf" else []
    return any(group.attrs.get("jaxmag_format") == "model" for group in groups)


def read_model_file(path: PathLike) -> Model:
    """Read what `write_model` wrote. A name in the file never causes an import of its own."""
    dataset = read_own(path, "model")
    name = str(dataset.attrs.get("basis"))
    for module in pkgutil.walk_packages(bases.__path__, f"{bases.__name__}."):
        if name not in STORED_BASES:
            importlib.import_module(module.name)
    if name not in STORED_BASES:
        raise InputError(
            f"{path}: the basis {name!r} is not known. If it is your own, read the file from "
            "Python after defining its class. Otherwise the file is damaged or too new."
        )
    try:
        draws = dataset[_DRAWS].values if _DRAWS in dataset else None
        dataset = dataset.drop_vars(_DRAWS, errors="ignore")
        body = from_attributes(Body, dataset)
        basis, parameters = STORED_BASES[name].from_dataset(dataset, body)
        return Model(basis, parameters, draws=draws)
    except KeyError as error:
        raise InputError(f"{path}: the model file is damaged or too new: no {error}.") from None
