"""Text for a value that is the same in every process, and differs for values that differ."""

import dataclasses
import datetime
import decimal
import enum
import fractions
import hashlib
import ipaddress
import pathlib
import uuid
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

from .database import orm, sources
from .errors import ConfigurationError, UnstableArgument

MAX_KEY_BYTES = 4096
MAX_DEPTH = 32
PLAIN = frozenset({int, str, bytes, float, bool, type(None)})

_MAX_READABLE = 160
_BY_TEXT = (
    decimal.Decimal, fractions.Fraction, uuid.UUID, complex, range, datetime.date, datetime.timedelta,
    pathlib.PurePath, ipaddress.IPv4Address, ipaddress.IPv6Address, ipaddress.IPv4Network, ipaddress.IPv6Network,
)
_forms: dict[type, Callable[[Any], Any]] = {}


def register_key(kind: type, form: Callable[[Any], Any]) -> None:
    """Lets instances of a class that you cannot change be arguments. `form` does the job of `__cache_key__`."""
    _forms[kind] = form


def stable_form(value: Any, path: tuple[int, ...] = (), otherwise: Callable[[Any], Any] | None = None,
                mapped: list[Any] | None = None) -> str:
    """Raises UnstableArgument, unless `otherwise` can say what an object holds. `path` is what `value` is inside.

    `mapped` gains the SQLAlchemy instances for which the text has only a primary key.
    """
    kind = value.__class__  # Not type(), so as to see through lazy proxies such as Django's request.user.
    if kind in PLAIN:
        return ascii(value)
    if id(value) in path:
        return f"^{path.index(id(value))}"
    if len(path) >= MAX_DEPTH:
        raise UnstableArgument(f"it nests more than {MAX_DEPTH} deep")
    path += (id(value),)

    def form(item: Any) -> str:
        return stable_form(item, path, otherwise, mapped)

    if kind is tuple:
        return f"({','.join(map(form, value))})"
    if kind is list:
        return f"[{','.join(map(form, value))}]"
    if kind is dict:
        return "{" + ",".join(sorted(f"{form(key)}:{form(item)}" for key, item in value.items())) + "}"
    if kind in (set, frozenset):
        return f"set({','.join(sorted(map(form, value)))})"
    try:
        # An audit wants the columns of a mapped instance, for which a key has only the identity.
        contents = orm.columns(value) if otherwise and orm.is_instance(value) else _contents(value, kind, mapped)
    except UnstableArgument:
        if not otherwise:
            raise
        contents = otherwise(value)
    return f"{kind.__module__}.{kind.__qualname__}<{form(contents)}>"


def _contents(value: Any, kind: Any, mapped: list[Any] | None) -> Any:
    if hasattr(kind, "__cache_key__"):
        return value.__cache_key__()
    for base in kind.__mro__:
        if base in _forms:
            return _forms[base](value)
    if isinstance(value, type):
        return value.__module__, value.__qualname__
    if isinstance(value, enum.Enum):
        return value.name or value.value
    if isinstance(value, (datetime.datetime, datetime.time)):
        return value.isoformat(), value.fold, getattr(value.tzinfo, "key", None) or getattr(value.tzinfo, "zone", None)
    if isinstance(value, _BY_TEXT):
        return str(value)
    if isinstance(value, (bytearray, memoryview)):
        return bytes(value)
    if orm.is_instance(value):
        if mapped is not None:
            mapped.append(value)
        return orm.identity(value)
    if sources.is_handle(value):
        return None
    if dataclasses.is_dataclass(value):
        return _dataclass_contents(value)
    if isinstance(value, OrderedDict):
        return list(value.items())
    if isinstance(value, dict) and not getattr(value, "__dict__", None):
        return dict(dict.items(value))
    if isinstance(value, str) and not getattr(value, "__dict__", None):
        return "".join(value)
    if isinstance(value, tuple) and not getattr(value, "__dict__", None):
        return tuple(value)
    raise UnstableArgument(f"a {kind.__qualname__} has no stable form")


def _dataclass_contents(value: Any) -> Any:
    """The fields, and what else a subclass or __post_init__ has put on the instance."""
    fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    held = getattr(value, "__dict__", fields)
    if held.keys() <= fields.keys():
        return tuple(fields.values())
    return fields | {name: item for name, item in held.items() if name != "__orig_class__"}


def shortened(text: str) -> str:
    """Short text stays readable in cachematic.entries. No stable form starts with the hash's mark."""
    return text if len(text) <= _MAX_READABLE else "#" + digest(text)


def digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()[:40]


def checked(key: object) -> str:
    """Raises ConfigurationError for a key that PostgreSQL would not take."""
    if not isinstance(key, str) or not key:
        raise ConfigurationError(f"a key must be a string that is not empty, not {key!r}")
    try:
        size = len(key.encode())
    except UnicodeEncodeError:
        raise ConfigurationError(f"the key {key[:80]!r} is not valid Unicode") from None
    if "\0" in key:
        raise ConfigurationError(f"the key {key[:80]!r} holds a zero byte")
    if size > MAX_KEY_BYTES:
        raise ConfigurationError(f"the key {key[:80]!r}... has {size} bytes; the limit is {MAX_KEY_BYTES}")
    return key
