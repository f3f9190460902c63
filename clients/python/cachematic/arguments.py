"""From a call's arguments to its key, its connection, and the arguments that the function may safely be given."""

import dataclasses
import inspect
import pathlib
import string
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from . import keys
from .database import orm, sources
from .errors import ConfigurationError, Uncacheable, UnstableArgument

Vary = Sequence[Callable[[], Any]]

# For classes whose instances hold rows read earlier: (instance, whether its contents are in the key) -> stand-in.
stand_ins: dict[type, Callable[[Any, bool], Any]] = {}

_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


def name_of(function: Callable[..., Any]) -> str:
    module = function.__module__
    if module in ("__main__", "__mp_main__"):  # Every script has this name.
        module = pathlib.Path(getattr(sys.modules[module], "__file__", None) or "__main__").stem
    return f"{module}.{function.__qualname__}"


def unadapted(function: Callable[..., Any]) -> Any:
    """What is behind one of the client's own wrappers, which pass every call on as it is."""
    adapted = getattr(function, "cachematic_adapts", None)
    return function if adapted is None else adapted


def suffix(version: object, vary: Vary, mapped: list[Any] | None = None) -> str:
    text = "" if version is None else f"@{version}"
    for part in vary:
        try:
            text += "|" + keys.shortened(keys.stable_form(part(), (), None, mapped))
        except UnstableArgument as error:
            raise UnstableArgument(f"the value of a vary function cannot be part of a key: {error}") from None
    return text


class KeyMaker:
    def __init__(self, function: Callable[..., Any], name: str, key: str | Callable[..., str] | None,
                 version: object, vary: Vary) -> None:
        self.explicit = key is not None
        self._name = name
        self._key = key
        self._version = version
        self._vary = vary
        self._signature = inspect.signature(function)
        # A decorator's wrapper shows the signature of the function inside, but may supply some arguments itself.
        self._wrapped = hasattr(unadapted(function), "__wrapped__")
        self._names = list(self._signature.parameters)
        self._all_positional = all(each.kind in _POSITIONAL for each in self._signature.parameters.values())
        keys.checked(name + suffix(version, ()))
        if isinstance(key, str):
            for _, field, _, _ in string.Formatter().parse(key):
                if field is not None and field.partition(".")[0].partition("[")[0] not in self._names:
                    raise ConfigurationError(f"the key {key!r} has {{{field}}}, which is no argument of {name}")
        elif key is not None and not callable(key):
            raise ConfigurationError(f"key must be a format string or a function, not {key!r}")

    def __call__(self, args: tuple[Any, ...], kwargs: dict[str, Any], mapped: list[Any] | None = None) -> str:
        """`mapped` is as for `stable_form`."""
        tail = suffix(self._version, self._vary, mapped)
        if callable(self._key):
            return keys.checked(keys.checked(self._key(*args, **kwargs)) + tail)
        names = self._names
        forms: list[str] = []
        if kwargs or not self._all_positional or len(args) != len(names):
            if self._wrapped and self._key is None:
                names, args, forms = self._as_given(args, kwargs)
            else:
                bound = self._signature.bind(*args, **kwargs)
                bound.apply_defaults()
                args = tuple(bound.arguments.values())
        if self._key is not None:
            return keys.checked(self._key.format_map(dict(zip(self._names, args))) + tail)
        for name, value in zip(names, args):
            try:
                if type(value) in keys.PLAIN or not sources.is_handle(value):
                    forms.append(keys.stable_form(value, (), None, mapped))
            except UnstableArgument as error:
                raise UnstableArgument(
                    f"the argument {name!r} of {self._name} cannot be part of a key: {error}. Pass something plainer, "
                    "give its class a __cache_key__ method, or give the function a key") from None
        return keys.checked(f"{self._name}:{keys.shortened(','.join(forms))}{tail}")

    def _as_given(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[list[str], tuple[Any, ...], list[str]]:
        """Names and values with no default filled in, and a mark that keeps them apart from those of a full call."""
        try:
            given = self._signature.bind_partial(*args, **kwargs).arguments
        except TypeError:
            return ["args", "kwargs"], (args, kwargs), ["*"]
        return list(given), tuple(given.values()), [f"-{name}" for name in self._names if name not in given]


def _leaves(values: Sequence[Any]) -> Iterator[Any]:
    """The objects among `values`, and inside their containers as deep as a key reaches."""
    opened: set[int] = set()  # Containers may hold each other.
    for _ in range(keys.MAX_DEPTH + 1):
        inside: list[Any] = []
        for value in values:
            if type(value) in keys.PLAIN or id(value) in opened:
                continue
            if orm.is_instance(value) or isinstance(value, type):
                yield value
            elif isinstance(value, (list, tuple, set, frozenset, dict)):
                opened.add(id(value))
                inside += (*value, *value.values()) if isinstance(value, dict) else value
            elif dataclasses.is_dataclass(value):
                opened.add(id(value))
                inside += [getattr(value, field.name) for field in dataclasses.fields(value)]
            else:
                yield value
        if not inside:
            return
        values = inside


def source_among(args: tuple[Any, ...], kwargs: dict[str, Any]) -> sources.Source | None:
    """The connection or session that comes with a call, itself or behind a mapped instance. Raises Uncacheable."""
    if not kwargs and keys.PLAIN.issuperset(map(type, args)):
        return None
    found = None
    for value in _leaves((*args, *kwargs.values())):
        if orm.is_instance(value):
            value = orm.session_of(value)
        elif not sources.is_handle(value):
            continue
        elif callable(value):  # A scoped_session.
            value = value()
        if found is not None and value is not found:
            raise Uncacheable("its arguments bring two connections or sessions, and a scope sees only one")
        found = value
    return None if found is None else sources.source_of(found)


def freshened(value: Any, keyed: bool, depth: int = 0) -> Any:
    """`value` with stand-ins for the instances in it. Called inside the scope, as a stand-in may be a new read."""
    kind = value.__class__
    for base, stand_in in stand_ins.items():
        if issubclass(kind, base):
            return stand_in(value, keyed)
    if not stand_ins or depth > 4 or kind not in (list, tuple, set, frozenset, dict):
        return value
    old = [*value, *value.values()] if kind is dict else list(value)
    new = [freshened(item, keyed, depth + 1) for item in old]
    if all(a is b for a, b in zip(old, new)):
        return value
    return dict(zip(new, new[len(value):])) if kind is dict else kind(new)
