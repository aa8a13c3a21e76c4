"""The user's word on how to read a table, and the flags that messages advise."""

import math
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from jaxmag.errors import InputError
from jaxmag.io.tables.columns import ROLES, rivals_of, role_of, split_name

_SKIP = ("", "-", "_", "skip")
#: The settings that a run of several files may give once, or once for each file.
PER_FILE = frozenset({"height_m", "crs", "base_level"})
Origin = str | tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class Layout:
    """What a table does not say itself.

    Args:
        columns: "role=name,..." to name columns, or "role,-,role,..." to give them in order.
        missing: Numbers that mark a missing value.
        frame: "geodetic" or "geocentric", for a plain latitude with a height.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/2020 or 010615.
        reference_radius_km: What geocentric heights are measured from.
        ignore: The names of columns to leave alone.
        height_m: Of every row. It overrules any height that `columns` does not name.
        crs: The system of the coordinates: whatever pyproj takes, such as "EPSG:32754". It
            overrules the file's own.
        origin: For a table in local metres, the latitude and longitude of x = y = 0. A third
            number is the azimuth of the y axis, in degrees east of true north.
        base_level: The nT that were added to the total field after the core field was removed.
            "median" takes the data's own, and "none" says that they still hold the core field.
        checks: Whether what is guessed from names is checked against physics. Without that,
            tables are read as in earlier releases: a file's own heights and system then overrule
            `height_m` and `crs`.
    """

    columns: str | None = None
    missing: tuple[float, ...] = ()
    frame: str | None = None
    date_order: str | None = None
    reference_radius_km: float = 6371.2
    ignore: tuple[str, ...] = ()
    height_m: float | None = None
    crs: Any = None
    origin: Origin | None = None
    base_level: float | str | None = None
    checks: bool = True
    # The map of a model, for a table whose eastings and northings come with no other.
    _usual_crs: Any = field(default=None, repr=False)
    # The run's decimal year, which tells between the readings of a short date.
    _epoch: float | None = field(default=None, repr=False)
    # Those of `PER_FILE` that were given once for several files. They only fill in what one lacks.
    _shared: frozenset[str] = field(default=frozenset(), repr=False)

    def __post_init__(self) -> None:
        if self.frame not in (None, "geodetic", "geocentric"):
            raise InputError(f"The frame is geodetic or geocentric, not {self.frame!r}.")
        if self.date_order not in (None, "dmy", "mdy", "ymd"):
            raise InputError(f"The date order is dmy, mdy or ymd, not {self.date_order!r}.")
        if self.height_m is not None and not -20_000 < self.height_m < math.inf:
            raise InputError(f"--height is in metres, and cannot be {self.height_m:g}.")
        if not 0 < self.reference_radius_km < math.inf:
            raise InputError(f"The reference radius cannot be {self.reference_radius_km:g} km.")
        if isinstance(self.ignore, str):
            object.__setattr__(self, "ignore", (self.ignore,))
        if self.origin is not None:
            object.__setattr__(self, "origin", parse_origin(self.origin))
            if self.crs is not None and "crs" not in self._shared:
                raise InputError("--origin and --crs both place the coordinates. Give one of them.")
        if self.base_level not in (None, "median", "none"):
            object.__setattr__(self, "base_level", _base_level_nt(self.base_level))
        for role in [*self.named, *self.ordered]:
            if role not in _SKIP and role_of(role) is None:
                raise InputError(
                    f"--columns: {role!r} is not a role. The roles are {', '.join(ROLES)}."
                )

    @property
    def named(self) -> dict[str, str]:
        """Column names by role."""
        if "=" not in (self.columns or ""):
            return {}
        pairs = [entry.partition("=") for entry in (self.columns or "").split(",")]
        if not all(name.strip() for _, _, name in pairs):
            raise InputError("--columns takes either role=name pairs or roles in order, not both.")
        return {role.strip(): name.strip() for role, _, name in pairs}

    @property
    def ordered(self) -> list[str]:
        """Roles in the order of the columns, empty for those to skip."""
        if not self.columns or "=" in self.columns:
            return []
        return ["" if role.strip() in _SKIP else role.strip() for role in self.columns.split(",")]


@dataclass(frozen=True, kw_only=True)
class SharedLayout(Layout):
    """One layout for several files. A column that it names need be in only one of them.

    `unseen` holds the names that no file has had so far.
    """

    unseen: set[str] = field(default_factory=set)


def parse_origin(origin: Any) -> tuple[float, float, float]:
    """The latitude, the longitude and the azimuth of the y axis, from a text or from numbers."""
    try:
        numbers = [
            float(part) for part in (origin.split(",") if isinstance(origin, str) else origin)
        ]
    except (TypeError, ValueError):
        numbers = []
    if len(numbers) not in (2, 3):
        raise InputError(f"--origin takes LAT,LON or LAT,LON,AZIMUTH in degrees, not {origin!r}.")
    latitude, longitude, azimuth = [*numbers, 0.0][:3]
    if not (abs(latitude) < 90 and abs(longitude) <= 360 and abs(azimuth) <= 360):
        raise InputError(
            f"--origin {origin}: the latitude comes first and lies between -90 and 90 degrees. The "
            "longitude and the azimuth lie between -360 and 360."
        )
    return latitude, longitude, azimuth


def _base_level_nt(level: Any) -> float:
    try:
        if math.isfinite(number := float(level)):
            return number
    except (TypeError, ValueError):
        pass
    raise InputError(f"--base-level is a number of nT, median or none, not {level!r}.")


def overrules(layout: Layout, setting: str) -> bool:
    """Whether a setting of `PER_FILE` was given for this file, and so beats what the file says."""
    return getattr(layout, setting) is not None and layout.checks and setting not in layout._shared


def given_system(layout: Layout) -> Any:
    """The coordinate system that the user gave, by its origin or by its name, or None."""
    if layout.origin is None:
        return layout.crs
    # pyproj is slow to load.
    from jaxmag.geometry.projections import system_of_origin

    return system_of_origin(*parse_origin(layout.origin), layout.reference_radius_km)


def columns_flag(layout: Layout, names: dict[str, str]) -> str:
    """Return the --columns flag that gives these columns, by role, as it is typed in a shell.

    It keeps whatever else the user named, so that it can take the place of their flag.
    """
    if layout.ordered:
        new = {name: role for role, name in names.items()}
        entries = [new.get(role, role) or "-" for role in layout.ordered]
        return f"--columns={shlex.quote(','.join(entries))}"
    # A comma would end the entry, and a column is also found by its plain name.
    names = {r: split_name(n)[0] if "," in n else n for r, n in names.items()}
    displaced = {rival for role in names for rival in rivals_of(role_of(role) or role)}
    taken = {split_name(name)[0] for name in names.values()}
    kept = {
        role: name
        for role, name in layout.named.items()
        if role_of(role) not in displaced and split_name(name)[0] not in taken
    }
    return f"--columns {shlex.quote(','.join(f'{r}={n}' for r, n in (kept | names).items()))}"


def ignore_flag(layout: Layout, name: str) -> str:
    """Return the flag that leaves a column alone, as it is typed in a shell."""
    if layout.ordered:
        return columns_flag(layout, {"-": name})
    return f"--ignore {shlex.quote(split_name(name)[0] if ',' in name else name)}"


def each_layout(
    layout: Layout | Sequence[Layout] | None, epochs: Sequence[float | None]
) -> Iterator[Layout]:
    """Yield a layout for each source. `epochs` has each source's decimal year, or None.

    After the last, it is an error if a shared layout names a column that no source had.
    """
    count = len(epochs)
    if isinstance(layout, Sequence):
        if len(layout) != count:
            raise InputError(f"There are {count} data files and {len(layout)} layouts.")
        layouts = list(layout)
    elif layout is None or count == 1:
        layouts = [layout or Layout()] * count
    else:
        unseen = {*layout.named.values(), *layout.ignore}
        layouts = [SharedLayout(**vars(replace(layout, _shared=PER_FILE)), unseen=unseen)] * count
    yield from (replace(one, _epoch=epoch) for one, epoch in zip(layouts, epochs, strict=True))
    if layouts and isinstance(layouts[0], SharedLayout) and layouts[0].unseen:
        raise InputError(f"No file has the column {min(layouts[0].unseen)!r}. See jaxmag inspect.")


def planet_of(layout: Layout | Sequence[Layout] | None) -> float:
    """The reference radius, which several layouts must share."""
    listed = layout if isinstance(layout, Sequence) else [layout or Layout()]
    if len(radii := {source_layout.reference_radius_km for source_layout in listed}) != 1:
        raise InputError("The layouts must all have one reference radius.")
    return radii.pop()
