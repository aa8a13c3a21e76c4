"""Whether a text that has no final line end was cut within its last value."""

import re

from jaxmag.errors import InputError
from jaxmag.io.files import PathLike
from jaxmag.io.notes import note

_DECIMALS = re.compile(r"[+-]?\d*(?:[.,](\d*))?([eEdD][+-]?\d*)?")


def check_last_value(path: PathLike, line: int, last: str, above: list[str]) -> None:
    """Refuse a file whose last value seems to be cut short.

    A broken download can turn 123.45 into 123.4, which still reads as a number. So `last` is
    compared with the cells `above` it in its column. If those all have the same length or the same
    number of decimals, and `last` is shorter, it was probably cut.
    """
    last, above = last.strip(), [cell.strip() for cell in above if cell.strip()]
    forms = [_DECIMALS.fullmatch(cell) for cell in (*above, last)]
    is_cut, count = False, len(above)
    if above and all(forms):
        *tails, tail = (len(form[1] or "") + len(form[2] or "") for form in forms if form)
        is_fixed = len(set(tails)) == 1 and (count >= 5 or count >= 2 and tails[0] >= 2)
        is_cut = tail < tails[0] if is_fixed else tail < min(tails) - 3 and min(tails) >= 6
    if above and len({len(cell) for cell in above}) == 1 and len(last) < len(above[0]):
        is_whole_numbers = all(cell.isdigit() for cell in above)
        is_cut |= len(above[0]) >= 10 or count >= 20 and (is_whole_numbers or not all(forms))
    is_gap_mark = bool(re.fullmatch(r"-?9{3,}\.9+", last))
    if is_cut and not is_gap_mark and (last or count >= 5):
        raise InputError(
            f"{path}, line {line}: the file ends in {last!r}, which is shorter than the values "
            "above it, so it seems cut short. If it is whole, end it with a line break."
        )
    note(path, "The last line has no line end, so a cut in its last value would not show.")
