"""The quality flags of Swarm and CHAMP, applied to a table of samples."""

from collections import Counter

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.observations.data import COMPONENTS

# The columns that are blanked when the vector is flagged.
VECTOR = list(COMPONENTS[:3])
# Those that are blanked when the scalar is.
SCALARS = ["total_field_anomaly", "total_field"]
# The bit of Swarm's platform flag that is set while thrusters fire.
_THRUSTERS = 2
# The bits of CHAMP's first FGM_FLAGS byte that reject a sample. With those of the second, they mark
# a torquer gap, a bad average, an interpolation or a missing correction.
_CHAMP_FIRST_BYTE = 8 | 32
# The bits of the second byte that reject a sample.
_CHAMP_SECOND_BYTE = 1 | 2 | 4 | 8
# The star camera modes that give a good attitude. That the mode is the flag's last digit is
# unconfirmed.
_CHAMP_CAMERAS = (2, 6, 7)


def blank(samples: pd.DataFrame, columns: list[str], where: Array) -> int:
    """Set these measurements to missing, and count the samples that lose one."""
    present = [name for name in columns if name in samples]
    where = np.asarray(where) & samples[present].notna().any(axis=1).to_numpy()
    for name in present:
        samples[name] = samples[name].mask(where)
    return int(where.sum())


def apply_flags(samples: pd.DataFrame, counts: Counter[str]) -> None:
    """Blank flagged measurements in place, and count them by cause."""
    if not any(str(name).startswith("flags") for name in samples):
        return

    def flag(name: str) -> Array:
        values = samples.get(f"flags_{name}", pd.Series(0, samples.index))
        return values.fillna(255).to_numpy().astype(int)

    lacks_attitude: Array
    if "flags_b_1" in samples:
        is_bad = (flag("b_1") & _CHAMP_FIRST_BYTE > 0) | (flag("b_2") & _CHAMP_SECOND_BYTE > 0)
        lacks_attitude = ~np.isin(flag("q") % 10, _CHAMP_CAMERAS) & ("flags_q" in samples)
        is_bad_scalar = is_bad
    else:
        # Flag 1 only says that the scalar sensor is off, as it always is on Swarm C.
        is_bad, lacks_attitude, is_bad_scalar = flag("b") > 1, flag("q") >= 32, flag("f") > 1
    counts["thrusters firing"] += blank(
        samples, VECTOR + SCALARS, flag("platform") & _THRUSTERS > 0
    )
    if has_vector := all(name in samples for name in VECTOR):
        is_bad = is_bad | (samples[VECTOR] == 0).all(axis=1).to_numpy()
    counts["vector flagged (vector only)"] += blank(samples, VECTOR, is_bad)
    if "total_field" in samples:
        is_bad_scalar = is_bad_scalar | ~(samples["total_field"] > 0).to_numpy()
    counts["scalar flagged (scalar only)"] += blank(samples, SCALARS, is_bad_scalar)
    if has_vector and "total_field" in samples:
        length = np.linalg.norm(samples[VECTOR].to_numpy(), axis=1)
        samples["total_field"] = np.where(is_bad_scalar, length, samples["total_field"])
    # The length of a vector needs no attitude, so this comes last.
    counts["poor attitude (vector only)"] += blank(samples, VECTOR, lacks_attitude)
