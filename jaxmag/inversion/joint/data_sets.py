"""The data sets of a joint model: which degrees each sees, and what its values are means of."""

from dataclasses import dataclass, field, replace

import numpy as np

from jaxmag.arrays import Array
from jaxmag.bases.harmonics.basis import Harmonics
from jaxmag.bases.harmonics.preconditioner import BLOCK_DEGREE
from jaxmag.errors import InputError
from jaxmag.geometry.heights import NEAR_SURFACE_KM, is_near_surface
from jaxmag.harmonics.shells import POINT, Cell
from jaxmag.observations.data import Observations
from jaxmag.observations.lattices import find_lattice
from jaxmag.observations.thinning import cell_means

# Dense data are averaged to cells of this many degrees of arc, divided by the highest harmonic
# degree. That keeps three cells to the shortest wavelength, which is 360 / degree.
_FINEST_CELL = 120
# Scattered data are averaged only if so many share a cell that their mean is the cell's.
_CROWDED = 25


@dataclass(frozen=True, kw_only=True)
class DataSet:
    """The data of one file that are either all in orbit or all near the surface.

    They see the model up to `top_degree`, plus a false field of their own up to `false_degree`.
    Below the degree `trusted_from` that field is all but free. Above it the data size it.
    """

    name: str
    platforms: tuple[str, ...]
    is_in_orbit: bool
    top_degree: int
    false_degree: int = 0
    trusted_from: int = 1
    cell: Cell = POINT
    is_grid: bool = False
    # A checkpoint holds the repr of the fields above, so their names and order must stay.
    ceiling_km: float = field(default=NEAR_SURFACE_KM, repr=False)

    @property
    def false_size(self) -> int:
        """The number of Gauss coefficients in its false field."""
        return (self.false_degree + 1) ** 2 - 1

    def rows(self, data: Observations, radius_km: float) -> Array:
        """A mask of the data that belong to this set."""
        is_its_platform = np.isin(data.platform_names, self.platforms)[data.platform]
        is_low = is_near_surface(data.positions.radius_km, radius_km, self.ceiling_km)
        return (is_its_platform & (is_low != self.is_in_orbit))[data.record]


@dataclass(frozen=True)
class Source:
    """A file's data, and the user's settings for them. A `trust` of None takes the default."""

    name: str
    data: Observations
    trust: str | None = None
    trust_near_surface: str | None = None
    are_nodes: bool = False


def plan_data_sets(
    sources: list[Source], basis: Harmonics, ceiling_km: float, notes: list[str]
) -> tuple[list[Observations], tuple[DataSet, ...]]:
    """Each source's data, with any that are too dense averaged, and the sets among them.

    Data up to `ceiling_km` are near the surface. What was done to them is added to `notes`.
    """
    radius_km, planned, sets, is_automatic = basis.body.reference_radius_km, [], [], []
    for source in _with_distinct_platforms(sources):
        is_low = is_near_surface(source.data.positions.radius_km, radius_km, ceiling_km)
        is_high, parts = ~is_low[source.data.record], []
        for is_in_orbit in map(bool, np.unique(is_high)):
            rows, name = is_high == is_in_orbit, source.name
            data = source.data if rows.all() else source.data.select(rows)
            if not rows.all():
                name += ", in orbit" if is_in_orbit else ", near the surface"
            data_set = DataSet(
                name=name, platforms=data.platform_names, is_in_orbit=is_in_orbit,
                top_degree=basis.highest, ceiling_km=ceiling_km,
            )  # fmt: skip
            data, data_set = _in_cells(data, data_set, source.are_nodes, notes)
            trust = source.trust or ("all" if is_in_orbit else source.trust_near_surface or "auto")
            parts.append(data)
            sets.append(_trusted(data_set, trust, basis))
            is_automatic.append(trust == "auto")
        planned.append(Observations.concatenate(parts))
    # Within the model's degrees, only fully trusted satellite data can tell a false field from the
    # crust's. Without them, it takes up only the degrees below the model's.
    has_witness = any(
        data_set.is_in_orbit and not (auto or data_set.false_degree)
        for data_set, auto in zip(sets, is_automatic, strict=True)
    )
    reach = max(BLOCK_DEGREE * has_witness, basis.lowest - 1)
    return planned, tuple(
        replace(data_set, false_degree=min(reach, basis.highest)) if auto else data_set
        for data_set, auto in zip(sets, is_automatic, strict=True)
    )


def _with_distinct_platforms(sources: list[Source]) -> list[Source]:
    """Number any repeated names, since a platform's name is what ties a datum to its set."""
    taken: set[str] = set()
    names: set[str] = set()
    distinct = []
    for number, source in enumerate(sources, 1):
        platforms = tuple(
            f"{p} ({number})" if p in taken else p for p in source.data.platform_names
        )
        name = f"{source.name} ({number})" if source.name in names else source.name
        taken, names = taken | set(platforms), names | {name}
        distinct.append(
            replace(source, name=name, data=replace(source.data, platform_names=platforms))
        )
    return distinct


def _trusted(data_set: DataSet, trust: str, basis: Harmonics) -> DataSet:
    """The data set, limited to the degrees that the text of --trust gives."""
    if trust in ("auto", "all"):
        return data_set
    first, colon, last = (part.strip() for part in trust.partition(":"))
    if not (colon and (first or "1").isdecimal() and (last or "1").isdecimal()):
        raise InputError(f"--trust takes auto, all, or degrees as A:B, A: or :B, not {trust!r}.")
    lowest, highest = max(int(first or 1), 1), min(int(last or basis.highest), basis.highest)
    if highest < max(lowest, basis.lowest):
        raise InputError(
            f"{data_set.name}: --trust {trust} holds none of the model's degrees, "
            f"{basis.lowest} to {basis.highest}."
        )
    return replace(data_set, top_degree=highest, false_degree=lowest - 1, trusted_from=lowest)


def _in_cells(
    data: Observations, data_set: DataSet, are_nodes: bool, notes: list[str]
) -> tuple[Observations, DataSet]:
    """Average data that are denser than the model needs, and record their cells in the set."""
    finest, points, given = _FINEST_CELL / data_set.top_degree, data.positions, data.records
    if data.sites.size > data.records:
        return data, data_set
    if (lattice := find_lattice(points)) is not None:
        step = np.array(lattice.step)
        blocks = np.maximum(np.floor(finest / step + 1e-6), 1).astype(int)
        # The mean of k nodes blurs as a cell of this size does, to second order.
        cell = step * (np.sqrt(blocks**2 - 1) if are_nodes else blocks)
        kind = "values at its nodes" if are_nodes else "means over its cells"
        notes.append(
            f"{data_set.name} is a grid of {step[0]:.4g} by {step[1]:.4g} degrees. "
            f"It is weighted by area, and taken to hold {kind} (--grid-values)."
        )
        if blocks.max() > 1:
            data = cell_means(data, lattice.node // blocks, on_sphere=True)
        step = step * blocks
    else:
        step = cell = np.full(2, finest)
        places = np.stack([points.latitude + 90, points.longitude % 360], axis=1)
        node = (places // finest).astype(int)
        if data_set.is_in_orbit or given < _CROWDED * len(np.unique(node @ [2**20, 1])):
            return data, data_set
        data = cell_means(replace(data, line=None, line_names=()), node, on_sphere=True)
    if data.records < given:
        notes.append(
            f"The {given:,} records of {data_set.name} were averaged to {data.records:,} cells of "
            f"{step[0]:.4g} by {step[1]:.4g} degrees. The misfits are those of the means."
        )
    return data, replace(data_set, cell=(float(cell[0]), float(cell[1])), is_grid=True)
