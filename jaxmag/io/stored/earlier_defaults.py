"""What stored runs took for granted, before it became a setting."""

from typing import Any

# A joint model's data were near the surface up to this height.
_CEILING_OF_JOINT_MODELS_KM = 60.0
# A survey's data were so below 100 km, and a grid at exactly that height was not.
_CEILING_OF_SURVEYS_KM = 99.999


def before_version_4(is_regional: bool) -> dict[str, Any]:
    """The settings with which a run.toml or a checkpoint of version 3 or less keeps its meaning."""
    implied = {"keep_repeats": True, "shortcuts": False, "checks": False}
    if not is_regional:
        return implied | {"near_surface": _CEILING_OF_JOINT_MODELS_KM}
    of_surveys = {"prior": "uniform", "screening": False, "self_check": False}
    return implied | {"near_surface": _CEILING_OF_SURVEYS_KM} | of_surveys
