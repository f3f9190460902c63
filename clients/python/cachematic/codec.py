"""The stored form of a value. docs/recipes.md fixes it for every client."""

import hmac
import io
import json
import pickle
from collections.abc import Iterator
from typing import Any, Protocol

from .database import orm
from .errors import Uncacheable

MISSING: Any = object()

_JSON = b"cm1j"
_PICKLE = b"cm1p"
_SIGNED = len(_PICKLE) + 32
_PICKLE_PROTOCOL = 5


class Codec(Protocol):
    def encode(self, redis_key: bytes, value: Any) -> bytes:
        """Raises Uncacheable if the value has no stored form."""

    def decode(self, redis_key: bytes, stored: bytes) -> Any:
        """MISSING for anything that is damaged, or of another format."""

    def like_a_hit(self, value: Any) -> Any:
        """A value that went past the cache, in the shape that a hit would have."""

    def sample(self, value: Any) -> tuple[Any, bytes | None]:
        """`like_a_hit`, and the payload that would be stored, if any."""

    def payload(self, stored: bytes) -> bytes:
        """The part that depends on the value alone."""


def _no_json(value: Any) -> Any:
    _refuse_lazy(value)
    raise Uncacheable(f"its result holds a {type(value).__qualname__}, which JSON cannot store; use codec='pickle'")


def _refuse_lazy(value: Any) -> None:
    if isinstance(value, Iterator) or hasattr(type(value), "__anext__") or hasattr(type(value), "__await__"):
        raise Uncacheable(f"its result holds a {type(value).__qualname__}, which would read after the scope has "
                          "ended; return a list")


_to_json = json.JSONEncoder(ensure_ascii=False, allow_nan=False, separators=(",", ":"), default=_no_json).encode
_from_json = json.JSONDecoder().decode


def decode_json(text: bytes) -> Any:
    try:
        return _from_json(text.decode())
    except (ValueError, RecursionError):
        return MISSING


class JsonCodec:
    """With `exact`, a value that JSON would reshape, such as a tuple, is refused instead."""

    def __init__(self, exact: bool = False) -> None:
        self._exact = exact

    def encode(self, redis_key: bytes, value: Any) -> bytes:
        try:
            text = _to_json(value).encode()
        except (TypeError, ValueError, RecursionError) as error:
            raise Uncacheable(f"JSON cannot store its result ({error}); use codec='pickle'") from None
        if self._exact and decode_json(text) != value:
            raise Uncacheable("JSON would change its result; use codec='pickle'")
        return _JSON + text

    def decode(self, redis_key: bytes, stored: bytes) -> Any:
        return decode_json(stored[4:]) if stored.startswith(_JSON) else MISSING

    def like_a_hit(self, value: Any) -> Any:
        return value if self._exact else self.sample(value)[0]

    def sample(self, value: Any) -> tuple[Any, bytes | None]:
        try:
            text = self.payload(self.encode(b"", value))
        except Uncacheable:
            return value, None
        return value if self._exact else decode_json(text), text

    def payload(self, stored: bytes) -> bytes:
        return stored[4:]


class _Pickler(pickle.Pickler):
    may_read = True

    def reducer_override(self, value: Any) -> Any:
        if type(value) is memoryview:  # psycopg2's bytea
            return memoryview, (value.tobytes(),)
        _refuse_lazy(value)
        if self.may_read:
            orm.load_expired(value)
        elif hasattr(type(value), "_fetch_all") and value._result_cache is None:
            raise Uncacheable("its result holds a lazy queryset")
        return NotImplemented


def pickled(value: Any, may_read: bool = True) -> bytes:
    """Pickling evaluates Django's lazy querysets, so it has to happen inside the scope."""
    out = io.BytesIO()
    pickler = _Pickler(out, _PICKLE_PROTOCOL)
    pickler.may_read = may_read
    try:
        pickler.dump(value)
    except (pickle.PicklingError, TypeError, AttributeError, ValueError, RuntimeError) as error:
        raise Uncacheable(f"its result cannot be pickled ({error})") from None
    return out.getvalue()


class PickleCodec:
    """Takes signed pickles alone: unsigned JSON in their place could forge a value."""

    def __init__(self, secret: bytes) -> None:
        self._keyed = hmac.new(secret, digestmod="sha256")

    def _signature(self, redis_key: bytes, payload: bytes) -> bytes:
        signature = self._keyed.copy()
        signature.update(len(redis_key).to_bytes(4, "big") + redis_key + payload)
        return signature.digest()

    def encode(self, redis_key: bytes, value: Any) -> bytes:
        payload = pickled(value)
        return _PICKLE + self._signature(redis_key, payload) + payload

    def decode(self, redis_key: bytes, stored: bytes) -> Any:
        payload = stored[_SIGNED:]
        if not (stored.startswith(_PICKLE)
                and hmac.compare_digest(stored[4:_SIGNED], self._signature(redis_key, payload))):
            return MISSING
        try:
            return pickle.loads(payload)
        except Exception:  # Signed by us, but for classes that have since changed.
            return MISSING

    def like_a_hit(self, value: Any) -> Any:
        return value

    def sample(self, value: Any) -> tuple[Any, bytes | None]:
        try:
            return value, pickled(value, may_read=False)
        except Exception:  # Watching a function must not change what it does.
            return value, None

    def payload(self, stored: bytes) -> bytes:
        return stored[_SIGNED:]
