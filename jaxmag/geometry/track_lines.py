"""The straight lines of a survey, found from its track alone.

The track is cut at its corners by the method of Douglas and Peucker (1973). Its long pieces are the
lines, and each turn is shared between the lines on either side of it.
"""

from itertools import pairwise

import numpy as np

from jaxmag.arrays import Array

# Corners are sought among this many places, which leaves tens for each line of the largest survey.
_MOST_PLACES = 100_000
# A zigzag gives up one line at each cut, so it is searched in blocks to keep the time linear.
_BLOCK = 4000
# A line may wander by this share of the survey's width, or of a typical line's length.
_WANDER = 0.025
# A piece is a line if it is this many times as long as that. Shorter ones are turns.
_LEAST_LENGTH = 5
# A piece of fewer places is a jump between lines, or one step among scattered stations.
_FEWEST_PLACES = 4
# Two pieces whose headings differ by less than this many degrees may be of one line.
_STRAIGHT_ON_DEGREES = 20
# A step is a jump if it is this many times as long as most are.
_STEPS_IN_A_JUMP = 8
# A track is no survey's unless its lines hold this share of its places.
_LEAST_ON_LINES = 0.5


def find_lines(places: Array) -> Array | None:
    """Number the lines of a track from 0, or return None if it has fewer than two.

    `places` are complex numbers, east and north, in the order of measuring. Each gets a line.
    """
    stride = 1 + len(places) // _MOST_PLACES
    some = places[::stride].astype(complex)
    if len(some) < 2 * _FEWEST_PLACES:
        return None
    low, high = np.percentile([some.real, some.imag], [1, 99], axis=1)
    width = np.hypot(*(high - low))
    if not np.median(np.abs(np.diff(some))) < width / _FEWEST_PLACES:
        return None
    wander = _WANDER * width
    if pieces := _long_pieces(some, wander):
        # The way to the survey may be far longer than its lines, so they set the scale again.
        first, last = np.transpose(pieces)
        typical = np.median(np.repeat(np.abs(some[last] - some[first]), last - first))
        if typical < width / 2:
            pieces = _long_pieces(some, wander := 2 * _WANDER * typical)
    if len(pieces) < 2 or sum(b - a + 1 for a, b in pieces) < _LEAST_ON_LINES * len(some):
        return None
    whole = [(stride * first, stride * last) for first, last in pieces]
    starts = [_start_of_second(places, *pair, wander) for pair in pairwise(whole)]
    # A line that is too short to be a long piece still shows by the jumps on either side of it.
    for jump in _jumps(some):
        first = stride * jump
        start = first + 1 + int(np.argmax(np.abs(np.diff(places[first : first + stride + 1]))))
        starts = [other for other in starts if abs(other - start) >= _FEWEST_PLACES * stride]
        starts.append(start)
    lengths = np.diff([0, *np.unique(starts), len(places)])
    return np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)


def _jumps(places: Array) -> Array:
    """The places after which the track goes on somewhere else, and not just after a gap ahead."""
    steps, reach = np.diff(places), _FEWEST_PLACES
    long = np.flatnonzero(np.abs(steps) > _STEPS_IN_A_JUMP * np.percentile(np.abs(steps), 75))
    # A stray position makes two long steps close together.
    apart = np.diff([-1, *long, len(steps)]) > reach
    long = long[apart[:-1] & apart[1:]]
    turns = np.angle(steps[long] * np.conj(places[long] - places[long - reach]), deg=True)
    return long[np.abs(turns) > _STRAIGHT_ON_DEGREES]


def _long_pieces(places: Array, wander: float) -> list[tuple[int, int]]:
    """The first and last place of each line."""
    pieces: list[tuple[int, int]] = []
    for first, last in pairwise(_corners(places, wander)):
        if pieces and pieces[-1][1] == first and _goes_on(places, *pieces[-1], last, wander):
            first = pieces.pop()[0]
        pieces.append((first, last))
    return [
        (first, last)
        for first, last in pieces
        if last - first + 1 >= _FEWEST_PLACES
        and np.abs(np.diff(places[first : last + 1])).max()
        < abs(places[last] - places[first]) * 0.8
        and abs(places[last] - places[first]) > _LEAST_LENGTH * wander
    ]


def _corners(places: Array, wander: float) -> list[int]:
    """The places that a path must pass to stay within `wander` of all the others."""
    corners = [*range(0, len(places) - 1, _BLOCK), len(places) - 1]
    open_pieces = list(pairwise(corners))
    while open_pieces:
        first, last = open_pieces.pop()
        if last - first < 2:
            continue
        offsets, chord = places[first : last + 1] - places[first], places[last] - places[first]
        along = np.clip((offsets * np.conj(chord)).real / max(abs(chord) ** 2, 1e-30), 0, 1)
        away = np.abs(offsets - along * chord)
        # Lines that lie closer together than `wander` show only by doubling back.
        back = (np.maximum.accumulate(along) - along) * abs(chord)
        if away.max() > wander or back.max() > 2 * wander:
            corner = first + int(np.argmax(away if away.max() > wander else back))
            corners.append(corner)
            open_pieces += [(first, corner), (corner, last)]
    return sorted(corners)


def _goes_on(places: Array, first: int, middle: int, last: int, wander: float) -> bool:
    """Whether the piece after `middle` keeps the heading of the one before, or has none."""
    before, after = places[middle] - places[first], places[last] - places[middle]
    is_straight = abs(np.angle(after * np.conj(before), deg=True)) < _STRAIGHT_ON_DEGREES
    return bool(is_straight or min(abs(before), abs(after)) < wander / 2)


def _start_of_second(
    places: Array, one: tuple[int, int], other: tuple[int, int], wander: float
) -> int:
    """The first place that lies nearer to the second of two lines than to the first."""
    end_of_one, start_of_other = places[one[0] : one[1] + 1][::-1], places[other[0] : other[1] + 1]
    # The turn lies within this reach of the corners, and the lines are taken from just beyond it.
    (back, far_back), (on, far_on) = (
        [_first_beyond(part, reach * wander) for reach in (2, _LEAST_LENGTH - 1)]
        for part in (end_of_one, start_of_other)
    )
    turn = places[one[1] - back : other[0] + on + 1]
    nearer_to_one = _aside(turn, start_of_other, on, far_on) - _aside(
        turn, end_of_one, back, far_back
    )
    return one[1] - back + 1 + int(np.argmax(np.cumsum(nearer_to_one)[:-1]))


def _first_beyond(places: Array, reach: float) -> int:
    return max(int(np.argmax(np.abs(places - places[0]) > reach)), 1)


def _aside(places: Array, line: Array, near: int, far: int) -> Array:
    """How far the places lie to the side of a line, as it runs from its place `near` on."""
    heading = line[min(max(far, near + 1, len(line) // 2), len(line) - 1)] - line[near]
    return np.abs(((places - line[near]) * np.conj(heading)).imag) / max(abs(heading), 1e-30)
