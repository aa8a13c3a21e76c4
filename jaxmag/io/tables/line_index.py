"""Line data in netCDF, which stores a line's label and date once for all its points.

Geoscience Australia links them with NAME_index, and the CF conventions with ragged arrays.
"""

from typing import Any

import numpy as np
import xarray as xr

from jaxmag.errors import InputError


def is_ragged(dataset: xr.Dataset) -> bool:
    """Whether each line gives only the count of its points, so that all of them must be read."""
    return any("sample_dimension" in variable.attrs for variable in dataset.variables.values())


def with_line_variables(dataset: xr.Dataset, source: str) -> xr.Dataset:
    """The dataset with each variable of the lines repeated for all of a line's points."""
    variables: dict[Any, Any] = dict(dataset.variables)
    for name, link in dataset.variables.items():
        if (found := _link(dataset, str(name), link)) is None:
            continue
        lines, points, index = found
        if (
            len(index) != dataset.sizes[points]
            or not np.isin(index, np.arange(dataset.sizes[lines])).all()
        ):
            raise InputError(f"{source}: {name!r} does not give each point one of the {lines!r}.")
        del variables[name]
        for other, variable in dataset.variables.items():
            if variable.dims == (lines,) and other in variables:
                # The CF conventions mark the variable that names the lines, whatever it is called.
                is_label = "cf_role" in variable.attrs and "line" not in dataset.variables
                values = variables.pop(other).values[index.astype(int)]
                variables["line" if is_label else other] = xr.Variable(
                    points, values, variable.attrs
                )
    if variables.keys() == dataset.variables.keys():
        return dataset
    return xr.Dataset(variables, attrs=dataset.attrs)


def _link(dataset: xr.Dataset, name: str, link: xr.Variable) -> tuple[Any, Any, np.ndarray] | None:
    """If this variable is a link: the dimensions of the lines and points, and each point's line."""
    if link.ndim != 1 or link.dtype.kind not in "iuf":
        return None
    if (points := link.attrs.get("sample_dimension")) in dataset.sizes:
        counts = np.nan_to_num(link.values).clip(0, dataset.sizes[points]).astype(int)
        return link.dims[0], points, np.repeat(np.arange(len(counts)), counts)
    lines = link.attrs.get("instance_dimension")
    lookup = link.attrs.get("lookup", name.removesuffix("_index"))
    if lookup != name and lookup in dataset.variables and dataset[lookup].ndim == 1:
        lines = dataset[lookup].dims[0]
    # A flight's index may itself be stored by line. Only links from the points are followed.
    is_of_points = link.size == max(dataset.sizes.values()) and lines != link.dims[0]
    return (lines, link.dims[0], link.values) if lines in dataset.sizes and is_of_points else None
