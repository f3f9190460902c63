"""The decorators for functions and for views."""

import asyncio
import contextlib
import functools
import inspect
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ParamSpec, TypeVar, overload

from asgiref.sync import sync_to_async
from django.http import HttpResponse
from django.utils import timezone, translation
from django.utils.cache import cc_delim_re
from django.utils.functional import SimpleLazyObject

from .. import arguments, keys
from ..errors import Uncacheable
from ..function import CachedFunction
from . import conf, threads

P = ParamSpec("P")
R = TypeVar("R")

_PERSONAL = ("user", "auser", "session", "_messages", "COOKIES")
_STATUS = {"hit": "hit", "miss": "fwd=miss"}
_CSRF_MARKS = ("CSRF_COOKIE_USED", "CSRF_COOKIE_NEEDS_UPDATE")
_NO_MARKS = frozenset({"_container", "_resource_closers", "_handler_class", "closed", "status_code", "template_name",
                       "context_data", "using", "_request", "_post_render_callbacks", "_is_rendered", "data"})


def _in_orm_thread(function: Callable[..., Any], decorate: Callable[[Any], Any]) -> Any:
    """The ORM's connection belongs to a thread, and the scope has to be opened on that connection."""
    if not asyncio.iscoroutinefunction(function):
        return decorate(function)

    def blocking(*args: Any, **kwargs: Any) -> Any:
        return threads.wait_for(function, args, kwargs)

    vars(blocking)["cachematic_adapts"] = function
    decorated = decorate(functools.wraps(function, updated=())(blocking))

    @functools.wraps(function)
    async def awaiting(*args: Any, **kwargs: Any) -> Any:
        return await sync_to_async(decorated, thread_sensitive=True)(*args, **kwargs)

    if hasattr(decorated, "key"):
        vars(awaiting).update(key=decorated.key, uncached=function, invalidate=sync_to_async(decorated.invalidate),
                              get_many=sync_to_async(decorated.get_many))
    return awaiting


@overload
def cached(function: Callable[P, R], /) -> CachedFunction[P, R]: ...


@overload
def cached(**options: Any) -> Callable[[Callable[P, R]], CachedFunction[P, R]]: ...


def cached(function: Any = None, /, **options: Any) -> Any:
    """`Cachematic.cached` for the cache of the settings, on blocking and async functions that use the ORM."""
    if function is None:
        return functools.partial(cached, **options)
    return _in_orm_thread(function, conf.get_cache().cached(**options))


class _Page:
    """A response on its way to the cache. It unpickles as a plain HttpResponse."""

    def __init__(self, response: Any, refusal: str | None) -> None:
        self.response = response
        self._refusal = refusal

    def __reduce__(self) -> Any:
        if self._refusal:
            raise Uncacheable(self._refusal)
        # Decorators such as xframe_options_exempt leave attributes for the middleware.
        marks = {name: value for name, value in vars(self.response).items()
                 if name not in _NO_MARKS and _is_plain(value)}
        return _response, (self.response.content, list(self.response.items())), marks


def _is_plain(value: Any, depth: int = 0) -> bool:
    if type(value) in (list, tuple, set, frozenset, dict) and depth < 4:
        return all(_is_plain(item, depth + 1) for item in (value.items() if type(value) is dict else value))
    return type(value) in keys.PLAIN


def _response(content: bytes, headers: list[tuple[str, str]]) -> Any:
    return HttpResponse(content, headers=dict(headers))


@contextlib.contextmanager
def _noting_use(request: Any, names: Iterable[str]) -> Iterator[set[str]]:
    """Middleware may have loaded these already, so their use would not show as a query."""
    used: set[str] = set()

    def noting(name: str, value: Any) -> Any:
        used.add(f"request.{name.lstrip('_')}")
        return value

    originals = {name: getattr(request, name) for name in names if hasattr(request, name)}
    proxies = {name: (lambda value=value: noting("user", value)()) if name == "auser"
               else SimpleLazyObject(functools.partial(noting, name, value)) for name, value in originals.items()}
    marks = {mark: request.META.pop(mark) for mark in _CSRF_MARKS if mark in request.META}
    vars(request).update(proxies)
    for name in originals:
        if inspect.isdatadescriptor(getattr(type(request), name, None)):  # No proxy can take a property's place.
            noting(name, None)
    try:
        yield used
    finally:
        for name, proxy in proxies.items():
            if vars(request).get(name) is proxy:
                vars(request)[name] = originals[name]
            else:
                noting(name, None)
        if any(request.META.get(mark) for mark in _CSRF_MARKS):
            used.add("a CSRF token")
        for mark, value in marks.items():
            request.META.setdefault(mark, value)


def _refusal(response: Any, used: set[str], headers: list[str]) -> str | None:
    def listed(header: str) -> set[str]:
        return set(filter(None, cc_delim_re.split(response.get(header, "").lower())))

    if response.streaming or response.status_code != 200:
        return "its response is a stream" if response.streaming else f"its response has status {response.status_code}"
    if used:
        return f"it used {' and '.join(sorted(used))}, which its key leaves out; see per_user and headers"
    if response.cookies or listed("Cache-Control") & {"no-store", "no-cache", "private"}:
        return "its response sets a cookie, or forbids caching"
    if others := listed("Vary") - set(headers):
        return f"its response varies by {', '.join(sorted(others))}; add that to headers"
    return None


def cached_view(view: Any = None, /, *, per_user: bool = False, headers: Iterable[str] = (), **options: Any) -> Any:
    """Caches a view's responses to GET and HEAD, by URL, language and time zone.

    per_user: also by the fields of request.user. headers: also by these request headers. The rest are as for `cached`.
    """
    if view is None:
        return functools.partial(cached_view, per_user=per_user, headers=headers, **options)
    wanted = [header.lower() for header in ([headers] if isinstance(headers, str) else headers)]
    keyed = {*(["user", "auser"] if per_user else []), *(["COOKIES"] if "cookie" in wanted else [])}
    named = view.func if isinstance(view, functools.partial) else view  # method_decorator() gives a partial.
    name = options.pop("name", None) or arguments.name_of(getattr(named, "view_class", named))

    def key(request: Any, *args: Any, **kwargs: Any) -> str:
        user = request.user if per_user and request.user.is_authenticated else None
        return f"{name}:" + keys.digest(keys.stable_form((
            request.method, request.build_absolute_uri(), translation.get_language(),
            timezone.get_current_timezone_name(), [request.headers.get(each) for each in wanted], user, args, kwargs)))

    def decorate(blocking: Callable[..., Any]) -> Any:
        def render(request: Any, *args: Any, **kwargs: Any) -> Any:
            with _noting_use(request, set(_PERSONAL) - keyed) as used:
                response = blocking(request, *args, **kwargs)
                if callable(getattr(response, "render", None)):
                    response = response.render()
            return response if response is None else _Page(response, _refusal(response, used, wanted))

        cache = conf.get_cache()
        page = cache.cached(key=key, name=name, codec="pickle", **options)(render)

        @functools.wraps(blocking)
        def respond(request: Any, *args: Any, **kwargs: Any) -> Any:
            if request.method not in ("GET", "HEAD") or (
                    "authorization" in request.headers and "authorization" not in wanted):
                return blocking(request, *args, **kwargs)
            with cache.trace() as trace:
                result = page(request, *args, **kwargs)
            response = result.response if isinstance(result, _Page) else result
            if response is not None:
                response["Cache-Status"] = "cachematic; " + _STATUS.get(trace[-1].outcome, "fwd=bypass")
            return response

        return respond

    return _in_orm_thread(view, decorate)
