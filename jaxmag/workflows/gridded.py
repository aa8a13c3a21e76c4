"""A model's field on a grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxmag.arrays import Array
from jaxmag.bases.gridding import sphere_nodes, valid_nodes
from jaxmag.bases.model import Model, is_of_survey
from jaxmag.errors import InputError
from jaxmag.geometry.positions import Positions
from jaxmag.geometry.surfaces import Surface
from jaxmag.io.files import PathLike, check_target
from jaxmag.io.grids import read_terrain
from jaxmag.io.map_files import Layers, is_geotiff, map_dataset, sphere_dataset, write_geotiff
from jaxmag.io.models import ModelSource, name_of
from jaxmag.io.netcdf import write_dataset
from jaxmag.io.tables.layout import Layout, Origin, given_system
from jaxmag.maps.evaluation import Sites
from jaxmag.maps.quantities import ANOMALY, QUANTITIES
from jaxmag.memory import require_memory
from jaxmag.workflows.console import say
from jaxmag.workflows.models import Band, at_epoch, radius_for
from jaxmag.workflows.request import Direction, Request

# A node's quantity and its sigma are each held three times: by point, on the grid and in the file.
_BYTES_PER_QUANTITY = 48


def grid(
    model: ModelSource,
    *,
    altitude: float | None = None,
    spacing: float | None = None,
    height: float | None = None,
    drape: PathLike | Surface | None = None,
    clearance: float | None = None,
    spacing_m: float | None = None,
    window: str | tuple[float, float, float, float] | None = None,
    crs: Any = None,
    origin: Origin | None = None,
    mask: bool = True,
    total_field: bool = False,
    add: str | Sequence[str] = (),
    magnetization: Direction | None = None,
    core: ModelSource = "igrf",
    degrees: Band | None = None,
    epoch: float | None = None,
    reference_radius: float | None = None,
    body: str | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """Evaluate a model on a sphere or on a map, as `jaxmag grid` does.

    It is a map if `height`, `drape`, `spacing_m`, `window`, `crs` or `origin` is given, if `out`
    is a GeoTIFF, or if a survey's model has neither `altitude` nor `spacing`.

    Args:
        model: A model, a file, "igrf" or "wmmhr".
        altitude: Of the sphere, in km above the reference sphere. The default is 0.
        spacing: In degrees. On a sphere it must divide 180, and the default is 1.
        height: Of the map, in metres above the ellipsoid. The default is a survey's own, or 0.
        drape: A grid of ground heights in metres, for a map that follows the ground.
        clearance: That map's height above the ground, in metres.
        spacing_m: In metres. The default suits the model.
        window: West, east, south and north, in the units of `crs`, in local metres, or else in
            degrees.
        crs: Whatever pyproj takes, such as "EPSG:32754". The default for a region is its UTM zone
            or, if it is wide, an azimuthal map. For a survey in local metres, it is those.
        origin: In place of `crs`, for a map in local metres: as for `Layout`.
        mask: Whether to leave out the nodes that are far from a survey's data.
        total_field: Whether to add total_field_anomaly, the field along that of the core.
        add: More quantities, as a list or with commas: reduced_to_pole, amplitude, d_east, d_north,
            d_up, analytic_signal, tilt, tensor and north_east_down.
        magnetization: The rocks' inclination and declination in degrees, for reduced_to_pole. The
            default is the direction of the core field at each place.
        core: The core model for those. A mesh whose inducing field was stated takes that.
        degrees: Use only this band of the model.
        epoch: The decimal year of the core model, and of a model that varies in time.
        reference_radius: In km, for a coefficient file that names none.
        body: "earth", "mars", "moon" or "mercury", in place of that radius.
        out: A netCDF file, or a GeoTIFF (.tif), to write as well.
        overwrite: Whether to replace it.

    Returns:
        The geocentric b_r, b_theta and b_phi in nT, on latitude and longitude or on y and x. A
        regional model gets the grid around its region, with NaN outside it. A model with
        posterior draws adds sigma_NAME for each quantity, and a draped map adds height_m.

    Example:
        >>> jm.grid("wmmhr", degrees=(16, 20), altitude=400, spacing=10)["b_r"].shape
        (19, 37)
    """
    reference_radius = radius_for(model, body, reference_radius)
    if out is not None:
        check_target(out, overwrite, [model, core, drape])
    if (drape is None) != (clearance is None):
        raise InputError("--drape DEM and --clearance M go together. Give both.")
    if drape is not None and height is not None:
        raise InputError("A map is level at --height, or follows --drape. Give only one of them.")
    request = Request.of(
        model, radius_km=reference_radius, degrees=degrees, total_field=total_field, add=add,
        magnetization=magnetization,
    )  # fmt: skip
    crs = given_system(
        Layout(crs=crs, origin=origin, reference_radius_km=request.model.reference_radius_km)
    )
    source, is_image = at_epoch(request.model, name_of(model), epoch), is_geotiff(out)
    request = request.with_model(source).with_core(core, epoch, has_times=False)
    is_map = is_image or is_of_survey(source) and altitude is None and spacing is None
    if is_map or any(value is not None for value in (height, drape, spacing_m, window, crs)):
        # pyproj is slow to load.
        from jaxmag.workflows.map_grid import Drape, plan_map

        if altitude is not None:
            raise InputError("A map takes --height, in metres above the ellipsoid, not --altitude.")
        draped = None
        if drape is not None and clearance is not None:
            of_survey = source.basis.map_system if is_of_survey(source) else None  # type: ignore[union-attr]
            draped = Drape(read_terrain(drape, crs or of_survey), clearance)
        sheet = plan_map(
            source, crs=crs, window=window, spacing_m=spacing_m, spacing_degrees=spacing,
            height=draped or height,
        )  # fmt: skip
        layers, attributes = _layers(request, sheet.nodes, mask, sheet.is_placed, sheet.height_m)
        attributes["spacing"] = sheet.spacing
        if draped is None:
            attributes["height_m"] = sheet.height_m
        else:
            attributes["clearance_m"] = draped.clearance_m
            heights = np.where(np.isfinite(layers["b_r"][0]), sheet.height_m, np.nan)
            layers["height_m"] = (heights, "m", "height above the ellipsoid")
        dataset = map_dataset(sheet.x, sheet.y, sheet.crs, layers, attributes)
    else:
        altitude = altitude or 0.0
        nodes = sphere_nodes(source, altitude, 1.0 if spacing is None else spacing)
        axes = {"latitude": nodes.latitude[:, 0], "longitude": nodes.longitude[0]}
        radius_km = source.reference_radius_km + altitude
        # Gauss coefficients are quickest on whole rings.
        field = None if isinstance(source, Model) else source.grid(**axes, radius_km=radius_km)
        layers, attributes = _layers(request, nodes, mask, np.ones(nodes.shape, bool), field=field)
        attributes |= {"altitude_km": altitude, "radius_km": radius_km}
        dataset = sphere_dataset(
            axes["latitude"], axes["longitude"], source.reference_radius_km, layers, attributes
        )
    if out is not None and is_image:
        write_geotiff(out, dataset, overwrite)
    elif out is not None:
        write_dataset(out, dataset, None, overwrite)
    return dataset


def _layers(
    request: Request,
    nodes: Positions,
    is_masked: bool,
    is_placed: Array,
    height_m: Any = 0.0,
    field: Array | None = None,
) -> tuple[Layers, dict[str, Any]]:
    """With attributes that count the nodes left out, and keep any cautions."""
    needed = _BYTES_PER_QUANTITY * len(request.names) * nodes.size
    require_memory(needed, "This grid", "Use a wider spacing, or add fewer quantities.")
    is_valid, left_out = valid_nodes(request.model, nodes, is_masked, is_placed, height_m)
    known = None if field is None else np.asarray(field)[is_valid]
    found, cautions = request.columns(Sites.timeless(nodes[is_valid]), known)
    layers: Layers = {}
    # The anomaly is first, since a GeoTIFF opens on its first band.
    for name in sorted(found, key=lambda n: ("sigma_" in n, not n.endswith(ANOMALY))):
        quantity, values = QUANTITIES[name.removeprefix("sigma_")], np.full(nodes.shape, np.nan)
        values[is_valid] = found[name]
        prefix = "standard error of the " if name.startswith("sigma_") else ""
        layers[name] = (values, quantity.unit, prefix + quantity.words)
    for sentence in left_out:
        say(sentence)
    notes = [*left_out, *cautions]
    return layers, {"jaxmag_notes": "\n".join(notes)} if notes else {}
