from collections.abc import Callable
from typing import Any

from django.conf import settings

from ..runtime import BLOCKING, run
from . import conf


class CachematicMiddleware:
    """Holds back the response to a request that wrote until its drops are in Redis, so the next one sees the writes.

    It also tells the statistics whose session this is, and lists the request's cached calls in `request.cachematic`.
    """

    def __init__(self, get_response: Callable[[Any], Any]) -> None:
        self._get_response = get_response
        self._cache = conf.get_cache()

    def __call__(self, request: Any) -> Any:
        cache = self._cache
        with cache.session(request.COOKIES.get(settings.SESSION_COOKIE_NAME)), cache.trace() as request.cachematic:
            try:
                return self._get_response(request)
            finally:
                engine = cache._engine
                source = engine.required_source(BLOCKING)
                trail = source.trail()
                if trail and trail.unsynced and engine.mode != "off" and not source.manages_transaction():
                    run(engine.sync_writes(BLOCKING, source))
