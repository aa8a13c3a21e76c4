"""What settings may be given as.

Type checkers get the real classes. At run time those would import JAX, so pydantic gets the
form that each setting is brought into.
"""

from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

from pydantic import BeforeValidator

from jaxmag.errors import InputError


def _as_list(value: Any) -> Any:
    return list(value) if isinstance(value, list | tuple) else [value]


def _with_colons(value: Any) -> Any:
    return ":".join(map(str, value)) if isinstance(value, list | tuple) else value


def _with_commas(value: Any) -> Any:
    return ",".join(map(str, value)) if isinstance(value, list | tuple) else value


if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence

    from jaxmag.io.files import PathLike
    from jaxmag.io.models import ModelSource
    from jaxmag.io.observations import DataSource

    File: TypeAlias = PathLike
    Files: TypeAlias = PathLike | Sequence[PathLike]
    Tables: TypeAlias = DataSource | Mapping[str, Any] | Sequence[DataSource | Mapping[str, Any]]
    AnyModel: TypeAlias = ModelSource
    ModelOrTable: TypeAlias = ModelSource | DataSource
    Numbers: TypeAlias = float | Sequence[float]
    PerFile: TypeAlias = str | float | Sequence[str | float]
    Span: TypeAlias = str | tuple[float, ...]
    Place: TypeAlias = str | tuple[float, ...]
else:
    File = AnyModel = ModelOrTable = Any
    Files = Tables = PerFile = Annotated[list[Any], BeforeValidator(_as_list)]
    Numbers = Annotated[list[float], BeforeValidator(_as_list)]
    Span = Annotated[str, BeforeValidator(_with_colons)]
    Place = Annotated[str, BeforeValidator(_with_commas)]


def parse_range(flag: str, text: str | None) -> tuple[float, float] | None:
    """A:B as two numbers. A single number stands for both."""
    if text is None:
        return None
    try:
        low, high = map(float, text.split(":") if ":" in text else [text, text])
    except ValueError:
        raise InputError(f"{flag} takes a number or A:B, not {text!r}.") from None
    return low, high
