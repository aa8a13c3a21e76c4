"""Units as files spell them, and their sizes."""

import math
import re

METRES = {"m": 1.0, "km": 1000.0, "cm": 0.01, "ft": 0.3048, "us-ft": 1200 / 3937}
NANOTESLA = {"nT": 1.0, "pT": 1e-3, "uT": 1e3, "mT": 1e6, "T": 1e9, "G": 1e5, "mG": 100.0}
DEGREES = {"deg": 1.0, "rad": 180 / math.pi}
_SPELLINGS = {
    "m": "m metre meter mtr masl mamsl mahd magl",
    "km": "km kilometre kilometer",
    "cm": "cm centimetre centimeter",
    "ft": "ft feet foot",
    "us-ft": "usft ftus usfeet usfoot ussurveyfoot ussurveyfeet footus",
    "nT": "nt nanotesla ntesla nanot gamma",
    "pT": "pt picotesla",
    "uT": "ut µt μt microtesla",
    "mT": "millitesla",
    "T": "t tesla",
    "G": "gauss",
    "mG": "mg mgauss milligauss",
    "deg": "deg degree ° º dd dega degn dege degreen degreee degreesn degreese °n °e arcdeg",
    "deg west": "degw degwest degreew degreewest degreesw degreeswest °w",
    "deg south": "degsouth degreesouth degreessouth °s",
    "rad": "rad radian",
    "s": "s sec second",
    "ms": "ms msec millisecond",
    "h": "h hr hour",
}
_UNIT_OF = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
# What files write where there is no unit, or where they name a datum in its place.
_NO_UNIT = re.compile(
    r"|1|none|null|n ?a|unknown|unitless|dimensionless|no units?|wgs ?84|gda ?\d+|nad ?83|agl|a?msl"
)
# How a date or a clock is written, and its zone. The readers of times make sense of these.
_OF_TIMES = re.compile(r"yy|hh|utc|gmt|since")
# A quotient or a power is another quantity than the unit that it starts with.
_COMPOUND = re.compile(r"/|\bper\b|\^|\*\*|[²³⁻]|[a-z]-\d|\b[a-z]{1,2}2\b")


def unit_from(text: object) -> str:
    """Return jaxmag's name for a unit as a file spells it, or "" if the file states none.

    A unit that is not known comes back as it is, so that a reader can refuse it by name. Remarks
    after the unit are passed over, as in "m above sea level".
    """
    stated = " ".join(str(text or "").lower().strip(" []()").split())
    words = re.findall(r"[^\W_]+|°", stated)
    if _OF_TIMES.search(stated) or re.search(r"\w", stated) and _COMPOUND.search(stated):
        return stated
    if _NO_UNIT.fullmatch(" ".join(words)):
        return ""
    if re.fullmatch(r"d+mm(\.m+)?", stated):
        return "ddmm"
    words = [word for word in words if word not in ("in", "decimal", "dec")] or words
    if len(words) == 2 and words[1] == "s" and _UNIT_OF.get(words[0].removesuffix("s")) == "deg":
        return "deg south"
    for count in (3, 2, 1):
        word = "".join(words[:count])
        if unit := _UNIT_OF.get(word) or count == 1 and _UNIT_OF.get(word.removesuffix("s")):
            return unit
        if count > 1 and word.endswith("s") and len(word) > 4 and word[:-1] in _UNIT_OF:
            return _UNIT_OF[word[:-1]]
    return stated


def is_unit(text: str) -> bool:
    """Whether a cell holds a known unit, as those in a row of units under a header do."""
    unit = unit_from(text)
    return unit in _SPELLINGS or bool(_OF_TIMES.search(unit))
