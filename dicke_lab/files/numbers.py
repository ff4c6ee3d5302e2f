"""Numbers as people type them. Each parser raises ValueError with what to write instead."""

import math
import re
import unicodedata

_UNSIGNED = r"(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_REAL = re.compile(rf"[+-]?{_UNSIGNED}", re.ASCII)
_IMAGINARY = re.compile(rf"(?:([+-]?{_UNSIGNED})(?=[+-]))?([+-]?)({_UNSIGNED})?\*?(?:im|i|j)", re.ASCII)
_OF_PI = re.compile(rf"([+-]?)({_UNSIGNED})?\*?(?:pi|π)(?:/([1-9]\d{{0,8}}))?", re.ASCII)
_UNIT = re.compile(r"(.*?)(°|degrees?|deg|radians?|rad)")
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*", re.ASCII)
_LONGEST = 120


def _tidy(text: str) -> str:
    if len(text) > _LONGEST:
        raise ValueError("it is too long for a number")
    if not text.isascii():
        if any(unicodedata.category(letter) == "No" for letter in text):
            raise ValueError("write it with plain digits")
        text = unicodedata.normalize("NFKC", text.replace("º", "°"))
        text = text.replace("−", "-").replace("–", "-").replace("’", "'")
    return text.strip().removeprefix("'").lower()


def _compact(text: str) -> str:
    """With a decimal point and no spaces. A space between two digits stays, and so is refused."""
    return re.sub(r"(?<![\d.])\s+|\s+(?![\d.])", "", _tidy(text).replace(",", "."))


def _finite(text: str) -> float:
    if not _REAL.fullmatch(text) or not math.isfinite(float(text)):
        raise ValueError("write a finite number such as 0.25")
    return float(text)


def parse_real(text: str) -> float:
    """A comma is a decimal comma: no angle or amplitude is in the thousands."""
    return _finite(_compact(text))


def parse_complex(text: str) -> complex:
    """0.5, 0.5+0.2i, (0.5 - 0.2j) or -i."""
    plain = _compact(text).replace("+-", "-")
    if plain.startswith("(") and plain.endswith(")"):
        plain = plain[1:-1]
    if match := _IMAGINARY.fullmatch(plain):
        real, sign, size = match.groups()
        return complex(_finite(real or "0"), _finite(sign + (size or "1")))
    if not _REAL.fullmatch(plain):
        raise ValueError("write a number such as 0.25 or 0.25-0.5i")
    return complex(_finite(plain))


def parse_angle(text: str) -> tuple[float, str | None]:
    """The number, and "deg" or "rad" if the text says which: 1.57, 90°, 90 deg or pi/2."""
    plain, unit = _compact(text), None
    if match := _UNIT.fullmatch(plain):
        plain, unit = match[1], "rad" if match[2].startswith("rad") else "deg"
    if unit != "deg" and (match := _OF_PI.fullmatch(plain)):
        sign, factor, divisor = match.groups()
        return _finite(sign + (factor or "1")) * math.pi / int(divisor or 1), "rad"
    return _finite(plain), unit


def parse_count(text: str, decimal_mark: str | None) -> int:
    """A whole number from 0 up. `decimal_mark` is the file's own, where its other cells show it."""
    plain = _tidy(text)
    if (match := _GROUPED.fullmatch(plain)) and match[1] != decimal_mark:
        if match[1] in ".," and decimal_mark is None and plain.count(match[1]) == 1:
            raise ValueError(f"'{match[1]}' could mark thousands or decimals. Write the count without it")
        plain = plain.replace(match[1], "")
    plain = plain.replace(",", ".")
    if not _REAL.fullmatch(plain) or not (float(plain).is_integer() and 0 <= float(plain) < 2**31):
        raise ValueError(f"write a count, a whole number from 0 to {2**31 - 1:,}")
    return int(float(plain))
