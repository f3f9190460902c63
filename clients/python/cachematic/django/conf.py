"""settings.CACHEMATIC, and the cache that it describes."""

import functools
import threading
from typing import Any

from django.conf import settings
from django.core.signals import setting_changed
from django.utils.crypto import salted_hmac
from django.utils.functional import SimpleLazyObject
from django.utils.module_loading import import_string

from ..client import Cachematic
from ..store.url import Tls
from . import instances
from .connection import DjangoSource

DEFAULTS: dict[str, Any] = {
    "REDIS_URL": "redis://127.0.0.1:6379/0",
    "DATABASE": "default",
    "MODELS": (),
    "EXCLUDE_MODELS": ("sessions.*",),  # Their queries hold the time, so none would ever be a hit.
    "OBSERVE": None,
    "CODEC": "pickle",
    "MODE": "on",
    "SECRET": None,
    "TLS": None,
    "VARY": (),
}
PASSED_ON = ("AUDIT", "LEASE", "LOCAL_BYTES", "MAX_STALENESS", "MAX_VALUE_BYTES", "NAMESPACE", "REPORT_INTERVAL",
             "TIMEOUT")

_building = threading.RLock()


def given() -> dict[str, Any]:
    return getattr(settings, "CACHEMATIC", {})


def setting(name: str) -> Any:
    return given().get(name, DEFAULTS[name])


def listed(name: str) -> tuple[Any, ...]:
    value = setting(name)
    return (value,) if isinstance(value, str) or callable(value) else tuple(value)


def _imported_late(path: str) -> Any:
    # Its module may import models that use the cache, and so be what is being imported now.
    function = functools.cache(lambda: import_string(path))
    return lambda: function()()


@functools.cache
def _build() -> Cachematic:
    instances.install()
    return Cachematic(
        setting("REDIS_URL"), DjangoSource(setting("DATABASE")), codec=setting("CODEC"), mode=setting("MODE"),
        secret=setting("SECRET") or salted_hmac("cachematic", "values", algorithm="sha256").digest(),
        vary=[_imported_late(each) if isinstance(each, str) else each for each in listed("VARY")],
        tls=Tls(**setting("TLS")) if setting("TLS") else None,
        **{name.lower(): value for name, value in given().items() if name in PASSED_ON})


def get_cache() -> Cachematic:
    with _building:
        return _build()


cache: Cachematic = SimpleLazyObject(get_cache)


def _follow_tests(**change: Any) -> None:
    if change["setting"] == "CACHEMATIC":
        cache.mode = setting("MODE")


setting_changed.connect(_follow_tests)
