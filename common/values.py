"""Validators for values read from files. Each takes the value, and its name for the error."""

import ipaddress
import math
import re
import unicodedata
from collections.abc import Collection
from dataclasses import fields
from numbers import Integral, Real
from typing import Any

from eldm.common.errors import InputError, quoted, suggestion

Prefix = ipaddress.IPv4Network | ipaddress.IPv6Network

MAX_NAME_LENGTH = 200
MAX_MS = 3_600_000.0

_EXAMPLE_PREFIXES = {4: "198.18.0.0/16", 6: "5f00:e1d::/32"}
_MAC = re.compile(r"[0-9a-f]{2}(:[0-9a-f]{2}){5}")
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufeff\u200b]")


def as_name(value: object, what: str) -> str:
    """Return a value as a name, with spaces and accents normalised and no control characters."""
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise InputError(f"{what} must be a name, not {quoted(value)}")
    if not (name := _one_line(str(value))):
        raise InputError(f"{what} is empty")
    if len(name) > MAX_NAME_LENGTH:
        raise InputError(f"{what} is longer than {MAX_NAME_LENGTH} characters")
    return name


def as_description(value: object) -> str | None:
    """Return free text as one line, shortened to the length of a name, or None if it is empty."""
    text = "" if value is None or isinstance(value, list | dict) else _one_line(str(value))
    return f"{text[: MAX_NAME_LENGTH - 3]}..." if len(text) > MAX_NAME_LENGTH else text or None


def _one_line(text: str) -> str:
    return " ".join(_UNPRINTABLE.sub(" ", unicodedata.normalize("NFC", text)).split())


def as_number(value: object, what: str, low: float = 0.0, high: float = math.inf) -> float:
    """Return a value as a finite number within these limits."""
    try:
        if isinstance(value, bool) or not isinstance(value, str | Real):
            raise ValueError
        number = float(value.replace("\u2212", "-") if isinstance(value, str) else value)
    except (ValueError, OverflowError):
        raise InputError(f"{what} must be a number, not {quoted(value)}") from None
    if not math.isfinite(number):
        raise InputError(f"{what} must be finite, not {quoted(value)}")
    if number < low:
        limit = "must not be negative" if low == 0 else f"must be at least {low:g}"
        raise InputError(f"{what} {limit}, but is {quoted(value)}")
    if number > high:
        raise InputError(f"{what} must be at most {high:,.10g}, but is {quoted(value)}")
    return number


def as_integer(value: object, what: str, low: int = 0, high: int = 2**64 - 1) -> int:
    """Return a value as a whole number within these limits."""
    number = as_number(value, what, low, high)
    if not number.is_integer():
        raise InputError(f"{what} must be a whole number, not {quoted(value)}")
    return int(value) if isinstance(value, int | str) and str(value).isdigit() else int(number)


def require_number_fields(options: Any) -> None:
    """Refuse a dataclass from the Python API whose int or float fields hold anything else."""
    kinds: dict[Any, Any] = {
        int: Integral,
        int | None: Integral | None,
        float: Real,
        float | None: Real | None,
    }
    for field in fields(options):
        if not isinstance(value := getattr(options, field.name), kinds.get(field.type, object)):
            raise InputError(f"{field.name} cannot be {quoted(value)}")


def require_type(value: object, what: str, *kinds: type) -> None:
    """Refuse an argument from the Python API that is of none of these types."""
    if not isinstance(value, kinds):
        names = " or ".join(kind.__name__ for kind in kinds)
        raise InputError(f"{what} must be of the type {names}, not {type(value).__name__}")


def as_ipv4(value: object, what: str) -> str:
    """Return a value as an IPv4 address in its usual text form."""
    try:
        return str(ipaddress.IPv4Address(str(value)))
    except ValueError:
        raise InputError(f"{what} must be an IPv4 address, not {quoted(value)}") from None


def as_prefix(value: object, what: str, version: int = 4) -> Prefix:
    """Return a value as an IP prefix of this version."""
    try:
        return (ipaddress.IPv4Network if version == 4 else ipaddress.IPv6Network)(str(value))
    except ValueError:
        kind = f"an IPv{version} prefix such as {_EXAMPLE_PREFIXES[version]}"
        raise InputError(f"{what} must be {kind}, not {quoted(value)}") from None


def as_mac(value: object, what: str) -> str:
    """Return a value as an Ethernet address, in lower case with colons."""
    mac = str(value).lower().replace("-", ":")
    if not _MAC.fullmatch(mac):
        raise InputError(f"{what} must look like 02:00:00:00:00:01, not {quoted(value)}")
    return mac


def as_list(value: object, what: str) -> list[Any]:
    """Check that a value is a list, and return it."""
    if not isinstance(value, list):
        raise InputError(f"{what} must be a list, not {quoted(value)}")
    return value


def as_mapping(value: object, what: str, keys: Collection[str] | None = None) -> dict[str, Any]:
    """Check that a value is a mapping, with only the given keys if any, and return it."""
    if not isinstance(value, dict):
        raise InputError(f"{what} must hold keys and values, not {quoted(value)}")
    for key in value:
        if keys is not None and key not in keys:
            hint = suggestion(key, keys) or f"; the keys are {', '.join(keys)}"
            raise InputError(f"{what} has the unknown key {quoted(key)}{hint}")
    return value


def required(mapping: dict[str, Any], key: str) -> Any:
    """Return the value of a key, or raise `InputError` if it is missing or null."""
    if mapping.get(key) is None:
        raise InputError(f"'{key}' is missing")
    return mapping[key]
