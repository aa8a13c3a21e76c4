"""The names of platforms and lines, held as a few distinct names and a code for each record."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxmag.arrays import Array
from jaxmag.errors import InputError

Labels = tuple[tuple[str, ...], Array]


def encode(labels: Any) -> Labels:
    """Distinct names, and each label's place among them. Categoricals are taken as they are."""
    if hasattr(labels, "categories"):
        return tuple(map(str, labels.categories)), np.asarray(labels.codes, np.int32)
    names, codes = np.unique(np.asarray(labels, str).reshape(-1), return_inverse=True)
    return tuple(map(str, names)), codes.astype(np.int32)


def line_fields(labels: Any, count: int) -> dict[str, Any]:
    """The fields `line` and `line_names` of observations. An empty label means no line."""
    names, codes = encode(labels)
    if len(codes) not in (1, count):
        raise InputError(f"line has {len(codes):,} values for {count:,} positions.")
    if not any(names):
        return {}
    codes = np.where(np.array([*names, ""])[codes] == "", -1, codes)
    return {"line": np.broadcast_to(codes, count), "line_names": names}


def joined_labels(parts: Sequence[Labels]) -> Labels:
    """The labels of several sets of records in a row. The code -1 stays what it is."""
    names = pd.Index([name for own, _ in parts for name in own], object).unique()
    renumbered = [np.append(names.get_indexer(own), -1)[codes] for own, codes in parts]
    return tuple(names), np.concatenate(renumbered, dtype=np.int32)
