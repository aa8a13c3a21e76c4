"""The names that table columns go by, and the user's word on those that jaxmag cannot know."""

import re
from dataclasses import dataclass

from jaxmag.errors import InputError

# Heights whose names say that the latitude is geodetic. The geoid is taken for the ellipsoid.
GEODETIC_HEIGHTS = ("height_ell_m", "height_ellipsoidal_m", "height_orthometric_m", "height_msl_m")
# The roles whose cells are text.
LABELS = ("platform", "line")
_POSITION = {
    "latitude": "lat",
    "geocentric_latitude": "geo_lat latitude_geocentric lat_geocentric",
    "geodetic_latitude": "latitude_geodetic lat_geodetic gdlat",
    "colatitude": "colat theta",
    "longitude": "lon long lng geo_lon phi",
    "radius_km": "r_km",
    "radius_m": "r_m",
    "radius": "r",
    "height_km": "altitude_km alt_km elevation_km geo_alt",
    "height_m": f"altitude_m alt_m elevation_m elev_m {' '.join(GEODETIC_HEIGHTS)}",
    "height": "altitude alt elevation elev",
}
# For each role, its other spellings in order of preference.
_ALIASES = {
    **_POSITION,
    **{f"{role}_2": "" for role in _POSITION},
    "time": "timestamp datetime date_time utc epoch",
    "date": "",
    "mjd2000": "md2000 t_md2000",
    "year": "decimal_year decimalyear",
    "platform": "spacecraft satellite station code observatory",
    "line": "flight_line line_number line_no line_id line_name line_and_segment",
    "b_r": "br",
    "b_theta": "btheta bt",
    "b_phi": "bphi bp",
    "north": "b_nec_n nec_vec_n b_n bn b_north n_res x b_x bx",
    "east": "b_nec_e nec_vec_e b_e be b_east e_res y b_y by",
    "down": "b_nec_c nec_vec_c b_c bc b_down centre center c_res z b_z bz",
    "total_field_anomaly": "f_res delta_f df tfa anomaly",
    "total_field": "f",
    "sigma": "uncertainty",
    **{f"sigma_{name}": "" for name in ("b_r", "b_theta", "b_phi", "total_field_anomaly")},
    **{f"external_{name}": "" for name in ("r", "theta", "phi", "north", "east", "down")},
    "qd_latitude": "qdlat",
    "kp": "",
    "dst": "",
    "rc_rate": "",
    "merging_field": "em e_m",
    "imf_bz": "imf_bz_gsm",
    **{f"flags_{name}": "" for name in ("b", "b_1", "b_2", "f", "q", "platform")},
}
ROLES = {role: [role, *aliases.split()] for role, aliases in _ALIASES.items()}
LATITUDES = ("geocentric_latitude", "latitude", "geodetic_latitude", "colatitude")
UNITS = {
    "km": "km", "kilometres": "km", "kilometers": "km", "m": "m", "metres": "m", "meters": "m",
    "nt": "nT", "nanotesla": "nT", "gamma": "nT", "pt": "pT", "ut": "uT",
    "µt": "uT", "μt": "uT", "t": "T",
    "deg": "deg", "degrees": "deg", "degree": "deg", "°": "deg", "degrees_north": "deg",
    "degrees_east": "deg", "rad": "rad", "radians": "rad", "utc": "",
}  # fmt: skip
_SKIP = ("", "-", "_", "skip")


@dataclass(frozen=True, kw_only=True)
class Layout:
    """What a table does not say itself.

    Args:
        columns: "role=name,..." to name columns, or "role,-,role,..." to give them in order.
        missing: Numbers that mark a missing value.
        frame: "geodetic" or "geocentric", for a plain latitude with a height.
        date_order: "dmy" or "mdy", for dates such as 01/02/2020.
        reference_radius_km: What geocentric heights are measured from.
    """

    columns: str | None = None
    missing: tuple[float, ...] = ()
    frame: str | None = None
    date_order: str | None = None
    reference_radius_km: float = 6371.2

    def __post_init__(self) -> None:
        if self.frame not in (None, "geodetic", "geocentric"):
            raise InputError(f"The frame is geodetic or geocentric, not {self.frame!r}.")
        if self.date_order not in (None, "dmy", "mdy"):
            raise InputError(f"The date order is dmy or mdy, not {self.date_order!r}.")
        for role in [*self.named, *self.ordered]:
            if role not in _SKIP and not any(
                split_name(role)[0] in names for names in ROLES.values()
            ):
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


def split_name(name: str) -> tuple[str, str]:
    """A column's name in lower_case, and the unit given in brackets or as a suffix."""
    name, unit = name.strip().lower(), ""
    if match := re.fullmatch(r"(.*?)\s*[(\[]\s*([^()\[\]]*?)\s*[)\]]", name):
        name, unit = match[1], match[2]
    name = re.sub(r"[\W_]+", "_", name).strip("_")
    if match := re.fullmatch(r"(.+)_(nt|pt|deg|rad)", name):
        name, unit = match[1], match[2]
    if name.replace("_", "") in _SQUEEZED:
        name = _SQUEEZED[name.replace("_", "")]
    return name, UNITS.get(unit, unit)


_SQUEEZED = {role.replace("_", ""): role for role in ROLES}


def assign_roles(source: str, names: list[str], layout: Layout) -> dict[str, str]:
    """Each role that the table has, with the name of its column."""
    plain = {name: split_name(name)[0] for name in names}
    roles = {}
    for spelling, wanted in layout.named.items():
        role = next(r for r, spellings in ROLES.items() if split_name(spelling)[0] in spellings)
        matches = [n for n in names if n == wanted] or [
            n for n in names if plain[n] == split_name(wanted)[0]
        ]
        if not matches:
            raise InputError(f"{source}: there is no column {wanted!r}. It has {', '.join(names)}.")
        roles[role] = matches[0]
    for role, spellings in ROLES.items():
        for spelling in spellings:
            matches = [n for n in names if plain[n] == spelling and n not in roles.values()]
            if matches and role not in roles:
                if len(matches) > 1:
                    raise InputError(f"{source}: {matches} all name {role}. Choose with --columns.")
                roles[role] = matches[0]
    return roles
