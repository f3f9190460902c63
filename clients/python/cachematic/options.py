"""The options of a cached function, and their checks."""

import datetime
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Literal

from .codec import Codec, JsonCodec, PickleCodec
from .errors import ConfigurationError

Duration = float | datetime.timedelta
Mode = Literal["on", "off", "observe", "auto"]
CodecName = Literal["json", "pickle"]
VaryOption = Callable[[], Any] | Iterable[Callable[[], Any]]

_MAX_SECONDS = 10 * 366 * 86400


@dataclass(frozen=True)
class Policy:
    name: str
    codec: Codec
    lease: float
    ttl: float | None = None
    audit: float = 0.0
    local: bool = True
    mode: Mode | None = None  # None follows the cache.


def seconds(option: str, value: Duration) -> float:
    number = value.total_seconds() if isinstance(value, datetime.timedelta) else value
    if isinstance(number, bool) or not isinstance(number, (int, float)) or not 0.001 <= number <= _MAX_SECONDS:
        raise ConfigurationError(f"{option} must be seconds or a timedelta, from 1 ms to ten years, not {value!r}")
    return float(number)


def share(option: str, value: float) -> float:
    if not isinstance(value, (int, float)) or math.isnan(value) or not 0 <= value <= 1:
        raise ConfigurationError(f"{option} must be a share from 0 to 1, not {value!r}")
    return float(value)


def size(option: str, value: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int) or value < 0:
        raise ConfigurationError(f"{option} must be a number of bytes, not {value!r}")
    return value


def checked_mode(value: Mode) -> Mode:
    if value not in ("on", "off", "observe", "auto"):
        raise ConfigurationError(f"mode must be 'on', 'off', 'observe' or 'auto', not {value!r}")
    return value


def vary_functions(value: VaryOption) -> tuple[Callable[[], Any], ...]:
    functions = tuple(value) if isinstance(value, Iterable) else (value,)
    if not all(map(callable, functions)):
        raise ConfigurationError(f"vary must be a function of no arguments, or a list of them, not {value!r}")
    return functions


def codec_named(name: CodecName, secret: bytes | None) -> Codec:
    if name == "json":
        return JsonCodec()
    if name != "pickle":
        raise ConfigurationError(f"codec must be 'json' or 'pickle', not {name!r}")
    if not secret:
        raise ConfigurationError("codec='pickle' needs the cache's secret, with which values are signed")
    return PickleCodec(secret)
