"""Which data count as near the surface, and which as in orbit, and how high they are.

The commands' settings load this module, so it imports no JAX.
"""

from typing import Any

# On the Earth nothing flies between the highest balloons, at about 50 km, and the lowest orbits,
# so any height in that gap would do. Around the Moon orbits go lower: see --near-surface.
NEAR_SURFACE_KM = 80.0


def is_near_surface(
    radius_km: Any, reference_radius_km: float, ceiling_km: float = NEAR_SURFACE_KM
) -> Any:
    """Whether each radius is at most `ceiling_km` above the reference sphere."""
    return radius_km <= reference_radius_km + ceiling_km


def geodetic(body: Any, latitude: Any, radius_km: Any) -> tuple[Any, Any]:
    """The inverse of `Body.geocentric`: the geodetic latitude, and the height in km."""
    found, height_km = latitude, radius_km - body.surface_radius_km(latitude)
    # Each pass shrinks the error by about the flattening.
    for _ in range(4):
        trial = body.geocentric(found, height_km)
        found, height_km = found + latitude - trial[0], height_km + radius_km - trial[1]
    return found, height_km
