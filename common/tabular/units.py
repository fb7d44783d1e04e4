"""Times, rates and lengths, in the units that people write."""

import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass

from eldm.common.errors import InputError, quoted
from eldm.common.values import MAX_MS, as_number

_PUNCTUATION = re.compile(r"[\W_]+")
_WITH_UNIT = re.compile(r"(.*[\d.])\s*([^\W\d_][^\d]*)")
_PERHAPS_BYTES = re.compile(r"(?<![A-Za-z])[kKMGT]?i?B(/s|ps)|[Bb]yte")
_LETTER_APART = re.compile(r"[\W_][A-Za-z]\W*$")


def squashed(text: str) -> str:
    """Normalise a name for matching: 'Delay (µs)' and 'delay_us' both become 'delayus'."""
    return _PUNCTUATION.sub("", unicodedata.normalize("NFKC", text).casefold()).replace("μ", "u")


@dataclass(frozen=True, eq=False)
class Measure:
    """A kind of quantity: ELDM's `unit` for it, the factor of each other unit, and its maximum."""

    unit: str
    factors: Mapping[str, float]
    most: float

    def factor(self, unit: str) -> float | None:
        """Return the factor that converts from this unit, or None if it is no unit of this kind."""
        self._refuse_bytes(unit)
        return self.factors.get(squashed(unit))

    def factor_in(self, heading: str, rest: str) -> float | None:
        """Return the factor of the unit that ends a heading, if any.

        `rest` is the squashed heading without its first word.
        """
        rest = rest.removeprefix("in")
        if rest not in self.factors or (len(rest) == 1 and not _LETTER_APART.search(heading)):
            return None  # 'delays' is no time in seconds
        self._refuse_bytes(heading)
        return self.factors[rest]

    def read(self, value: object, what: str, factor: float = 1.0) -> float:
        """Convert a value to ELDM's unit. `factor` applies unless the value has its own unit."""
        if (unit := unit_of(value)) and (own := self.factor(unit)):
            value, factor = str(value).removesuffix(unit), own
        if factor != 1:  # rounded, so that 900 us is 0.9 ms to the last bit
            value = float(f"{as_number(value, what) * factor:.15g}")
        return as_number(value, what, high=self.most)

    def _refuse_bytes(self, text: str) -> None:
        if self is RATE and _PERHAPS_BYTES.search(text):
            raise InputError(f"{quoted(text)} could count bits or bytes; give the rate in Mbit/s")


def unit_of(value: object) -> str:
    """Return the letters after a number, such as the 'ms' of '5 ms'."""
    if isinstance(value, str) and not value[-1:].isdigit() and len(value) < 100:
        match = _WITH_UNIT.fullmatch(value)
        return match[2] if match else ""
    return ""


_SECONDS = ("s", "sec", "secs", "second", "seconds")
_BITS = ("bps", "bs", "bit", "bits", "bitss", "bitps", "bitpersecond", "bitspersecond")
_FRACTIONS = {"": 1e3, "m": 1.0, "milli": 1.0, "u": 1e-3, "micro": 1e-3, "n": 1e-6, "nano": 1e-6}
_MULTIPLES = {"k": 1e-3, "m": 1.0, "g": 1e3, "t": 1e6, "kilo": 1e-3, "mega": 1.0, "giga": 1e3}
_KM_A_MILE = 1.609344

TIME = Measure(
    "ms",
    {"millis": 1.0, "micros": 1e-3, "nanos": 1e-6}
    | {prefix + unit: factor for prefix, factor in _FRACTIONS.items() for unit in _SECONDS},
    MAX_MS,
)
RATE = Measure(
    "Mbit/s",
    dict.fromkeys(_BITS, 1e-6)
    | dict.fromkeys(("ge", "gbe", "gig", "gige"), 1e3)
    | {
        prefix + unit: factor for prefix, factor in _MULTIPLES.items() for unit in ("", "b", *_BITS)
    },
    math.inf,
)
LENGTH = Measure(
    "km",
    dict.fromkeys(("km", "kms", "kilometers", "kilometres"), 1.0)
    | dict.fromkeys(("m", "meters", "metres"), 1e-3)
    | dict.fromkeys(("mi", "mile", "miles"), _KM_A_MILE),
    1e8,
)
