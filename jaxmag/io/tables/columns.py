"""The names that table columns go by, and the roles that they imply."""

import re
from functools import lru_cache

from jaxmag.io.tables.units import unit_from

# Heights of surveys. Their latitude is geodetic, and the geoid is taken for the ellipsoid.
_GEODETIC_HEIGHTS = "height_ell_m height_ellipsoidal_m height_orthometric_m height_msl_m"
_GPS_HEIGHTS = (
    "ellipsoidal_height ellipsoid_height ell_height gps_height gps_ht gpsht gps_alt gpsalt "
    "gps_altitude alt_gps gps_elev gps_elevation gps_z gpsz galt"
)
BAROMETRIC_HEIGHTS = ("baro_alt", "baroalt", "barom")
SURVEY_HEIGHTS = (*_GEODETIC_HEIGHTS.split(), *_GPS_HEIGHTS.split(), *BAROMETRIC_HEIGHTS)
# Heights above the ground.
_CLEARANCES = (
    "clearance ground_clearance terrain_clearance agl height_agl alt_agl altitude_agl radar_alt "
    "radar_altitude radar_altimeter radalt rad_alt ralt"
)
# Heights of the ground itself.
_TERRAINS = "terrain dem dtm topo topography ground_elevation ground_height terrain_elevation srtm"
# Depths of a towed sensor. A bare depth may be the sea floor's, so it comes last.
_DEPTHS = "sensor_depth towfish_depth fish_depth mag_depth depth1 depth"
# The roles whose cells are text.
LABELS = ("platform", "line")
_POSITION = {
    "latitude": "lat gps_lat gps_latitude",
    "geocentric_latitude": "geo_lat latitude_geocentric lat_geocentric",
    "geodetic_latitude": "latitude_geodetic lat_geodetic gdlat",
    "colatitude": "colat theta",
    "longitude": "lon long lng geo_lon phi gps_lon gps_long gps_longitude",
    "radius_km": "r_km",
    "radius_m": "r_m",
    "radius": "r",
    "height_km": "altitude_km alt_km elevation_km geo_alt",
    "height_m": f"altitude_m alt_m elevation_m elev_m {_GEODETIC_HEIGHTS}",
    # In a survey, a bare altitude is often the radar's, and an elevation the ground's.
    "height": f"{_GPS_HEIGHTS} {' '.join(BAROMETRIC_HEIGHTS)} altitude alt elevation elev",
}
_TIMES = {
    "time": "timestamp datetime date_time utc epoch utc_time time_utc utctime gps_time",
    "date": "yyyymmdd flight_date date_utc utc_date datecode gps_date gpsdate",
    "mjd2000": "md2000 t_md2000",
    "year": "decimal_year decimalyear yyyy yr",
    "month": "mon mo",
    "day": "dd",
    "day_of_year": "doy jday julian_day jul_day julday jd",
    "hour": "hr hh",
    "minute": "min mn",
    "second": "sec ss",
    "seconds_of_day": "sod sec_of_day",
    "hhmm": "",
    "hhmmss": "",
    "zone_hours": "",
}
# For each role, its other spellings in order of preference.
_ALIASES = {
    **_POSITION,
    **{f"{role}_2": "" for role in _POSITION},
    "easting": "easting_m utm_e utm_x utmx x_utm utm_easting x_m",
    "northing": "northing_m utm_n utm_y utmy y_utm utm_northing y_m",
    **{f"planet_{axis}": "" for axis in "xyz"},
    **_TIMES,
    "platform": "spacecraft satellite station code observatory",
    "line": (
        "flight_line line_number line_no line_id line_name line_and_segment flightline linenumber "
        "lineno lineid line_num line_number_segment fltline flt_line"
    ),
    "clearance_m": " ".join(f"{name} {name}_m" for name in _CLEARANCES.split()),
    "terrain_m": " ".join(f"{name} {name}_m" for name in _TERRAINS.split()),
    "depth_m": " ".join(f"{name} {name}_m" for name in _DEPTHS.split()),
    "valid": "mag_valid magvalid is_valid mag_lock lock",
    "fix": "gps_fix fix_quality fixquality gps_quality fix_type satellites sats nsat num_sats",
    "b_r": "br b_radial radial",
    "b_theta": "btheta bt",
    "b_phi": "bphi bp",
    "north": "b_nec_n nec_vec_n b_n bn b_north n_res x b_x bx",
    "east": "b_nec_e nec_vec_e b_e be b_east e_res y b_y by",
    "down": "b_nec_c nec_vec_c b_c bc b_down centre center c_res z b_z bz",
    "up": "b_up",
    **{f"planet_b_{axis}": "" for axis in "xyz"},
    **{f"sensor_{axis}": "" for axis in "xyz"},
    "total_field_anomaly": "f_res delta_f df tfa anomaly",
    "total_field": "f fgm_scal",
    "sigma": "uncertainty",
    **{f"sigma_{name}": "" for name in ("b_r", "b_theta", "b_phi", "total_field_anomaly")},
    **{f"external_{name}": "" for name in ("r", "theta", "phi", "north", "east", "down")},
    "qd_latitude": "qdlat",
    "kp": "",
    "dst": "",
    "rc_rate": "",
    "merging_field": "em e_m",
    "imf_bz": "imf_bz_gsm bz_gsm",
    "imf_by": "imf_by_gsm by_gsm",
    "wind_speed": "imf_v flow_speed",
    "flags_b_1": "fgm_flags_1",
    "flags_b_2": "fgm_flags_2",
    "flags_q": "asc_stat",
    **{f"flags_{name}": "" for name in ("b", "f", "platform")},
}
ROLES = {role: [role, *aliases.split()] for role, aliases in _ALIASES.items()}
_ROLE_OF = {spelling: role for role, spellings in ROLES.items() for spelling in spellings}
LATITUDES = ("geocentric_latitude", "latitude", "geodetic_latitude", "colatitude")
VERTICALS = ("radius_km", "radius_m", "radius", "height_km", "height_m", "height")
TIME_ROLES = tuple(_TIMES)
AXES = (("b_r", "up", "down"), ("b_theta", "north"), ("b_phi", "east"))
# A position, and a field, on the Cartesian axes that turn with the planet.
PLANET_POSITION = ("planet_x", "planet_y", "planet_z")
PLANET_FIELD = ("planet_b_x", "planet_b_y", "planet_b_z")
# A field on the axes of a sensor whose attitude is not known.
SENSOR_FIELD = ("sensor_x", "sensor_y", "sensor_z")
SCALAR_ROLES = ("total_field", "total_field_anomaly")
LOCAL_FIELD = tuple(role for axis in AXES for role in axis)
MEASUREMENTS = (*LOCAL_FIELD, *PLANET_FIELD, *SENSOR_FIELD, *SCALAR_ROLES)
# Roles that say the same thing, so that naming one displaces the others.
RIVALS = (
    *((*axis, planet, sensor) for axis, planet, sensor in zip(
        (AXES[1], AXES[2], AXES[0]), PLANET_FIELD, SENSOR_FIELD, strict=True
    )),
    SCALAR_ROLES,
    (*LATITUDES, "northing", "planet_y"),
    ("longitude", "easting", "planet_x"),
    (*VERTICALS, "depth_m", "planet_z"),
)  # fmt: skip
# Patterns that count only in a table with no other measurement, the most processed first.
FALLBACKS = {
    **{
        role: [f"b_nec_res_.+_{axis}"]
        for role, axis in (("north", "n"), ("east", "e"), ("down", "c"))
    },
    "total_field_anomaly": [
        "f_res_.+",
        "(mag|tmi|magnetic)_?(res|resid|residual|anom|anomaly)|resmag|rmi",
    ],
    "total_field": [
        "(mag|tmi)_?awags_?(levell?ed)?",
        "(mag|tmi)_?(final|fin|mlev|microlevell?ed)",
        "magnetics_final_microlevell?ed",
        "(mag_|magnetics_final_)tielevell?ed",
        "(mag|tmi)_?(lev|lvl|level|levell?ed|tielev)",
        "tmi|mag_?tot(al)?|tot_?mag|total_magnetic_(intensity|field)|total_intensity",
        "(mag|tmi)_?(cor|corr|corrected)",
        "(mag|tmi)_?(comp|cmp|compensated)",
        "mag",
        # Some loggers head the field with nothing but its unit.
        "nt|magnetic_?(total|field)|b_?tot(al)?|mag_?1|top_rdg",
    ],
    **{
        f"sensor_{axis}": [f"b1_?{axis}|b_?{axis}_?1", f"(mag|magnetic|flux)_?{axis}"]
        for axis in "xyz"
    },
}
_DATUM = r"(?:wgs_?84|gda_?(?:94|2020|20)|nad_?(?:83|27)|etrs_?89|sirgas\d*|agd_?(?:66|84))"
_WITH_DATUM = {
    role: re.compile(rf"{_DATUM}_?(?:{word})|(?:{word})_?{_DATUM}")
    for role, word in (("latitude", "lat|latitude"), ("longitude", "lon|long|longitude"))
}
_ON_MAP = {
    role: re.compile(rf"(?:{word})_?(?:{_DATUM}|mga|amg|utm)\w*")
    for role, word in (("easting", "x|east|easting"), ("northing", "y|north|northing"))
}
# A column may be headed with the form of its cells, or with their zone.
_TIME_FORMS = {
    "date": re.compile(r"(mm_?dd_?|dd_?mm_?)(yy){1,2}|(yy){1,2}_?mm_?dd"),
    "time": re.compile(
        r"hh_mm_ss(_s+)?|time_(local|lt|gmt|[a-z]{1,2}[sd]t|cet)|local_time|gpstime"
    ),
}
# A height whose name says that it is above the sea or the ellipsoid.
_ABOVE_SEA = re.compile(r"(alt|altitude|height|ht)_(a?msl|asl|rtk|gnss|wgs_?84)(_m)?")
# The datums that lie so far from WGS84, at 100 to 200 m, that they are converted to it.
_OLD_DATUMS = {"agd66": "EPSG:4202", "agd84": "EPSG:4203", "nad27": "EPSG:4267"}


@lru_cache(maxsize=4096)
def split_name(name: str) -> tuple[str, str]:
    """A column's name in lower_case, and the unit given in brackets or as a suffix."""
    name, unit = name.strip().lower(), ""
    if name.endswith((")", "]")) and (start := max(name.rfind("("), name.rfind("["))) >= 0:
        name, unit = name[:start], name[start + 1 : -1]
    name = re.sub(r"[\W_]+", "_", name).strip("_")
    if match := re.fullmatch(r"(.+)_(nt|pt|deg|rad|ft|m|km)", name):
        unit = unit or match[2]
        # Most roles of lengths have the unit in their own name.
        if match[2] not in ("m", "km") or match[1] in SURVEY_HEIGHTS:
            name = match[1]
    if name.replace("_", "") in _SQUEEZED:
        name = _SQUEEZED[name.replace("_", "")]
    return name, unit_from(unit)


_SQUEEZED = {role.replace("_", ""): role for role in ROLES}


def role_of(name: str) -> str | None:
    """Return the role that a column's name implies without help from the user, or None."""
    plain = split_name(name)[0]
    forms = _WITH_DATUM | _ON_MAP | _TIME_FORMS | {"height": _ABOVE_SEA}
    return _ROLE_OF.get(plain) or next(
        (r for r, form in forms.items() if form.fullmatch(plain)), None
    )


def rivals_of(role: str) -> tuple[str, ...]:
    """The roles that say the same thing as this one, and itself."""
    return next((rivals for rivals in RIVALS if role in rivals), (role,))


def is_known(name: str) -> bool:
    """Whether a name could have any role."""
    forms = (form for forms in FALLBACKS.values() for form in forms)
    plain = split_name(name)[0]
    return bool(role_of(name) or cartesian_axis(name) or any(re.fullmatch(f, plain) for f in forms))


def cartesian_axis(name: str) -> tuple[str, str] | None:
    """For a name such as pos_x or x_km: the letter of its axis, and the rest of the name."""
    match = re.fullmatch(
        r"((?:sc_)?(?:pos|posn|position|ecef)_?)?([xyz])(_ecef|_pc)?(_km|_m)?", split_name(name)[0]
    )
    return (match[2], "".join(match.groups("")[i] for i in (0, 2, 3))) if match else None


def is_survey_height(name: str) -> bool:
    """Whether a name is plainly that of a survey's height above the sea or the ellipsoid."""
    plain = split_name(name)[0]
    return plain in SURVEY_HEIGHTS or bool(_ABOVE_SEA.fullmatch(plain))


def has_datum(name: str) -> bool:
    """Whether a latitude's name says that it is geodetic, as lat_wgs84 does."""
    return bool(_WITH_DATUM["latitude"].fullmatch(split_name(name)[0]))


def old_datum(name: str) -> str | None:
    """The system that a latitude's name implies, as lat_agd66 does, if it is far from WGS84."""
    squeezed = split_name(name)[0].replace("_", "")
    return next((system for datum, system in _OLD_DATUMS.items() if datum in squeezed), None)
