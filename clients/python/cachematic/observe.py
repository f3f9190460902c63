"""Wraps the functions of whole modules, to find those that are worth caching."""

import fnmatch
import functools
import importlib.abc
import importlib.machinery
import inspect
import sys
from collections.abc import Callable, Coroutine, Iterable, Sequence
from types import FunctionType, ModuleType
from typing import Any

from .errors import ConfigurationError
from .function import Plan
from .runtime import run


def _patterns(option: str, value: str | Iterable[str]) -> list[str]:
    patterns = [value] if isinstance(value, str) else list(value)
    if not all(isinstance(pattern, str) and pattern for pattern in patterns):
        raise ConfigurationError(f"{option} must be patterns such as 'shop.catalog.*', not {value!r}")
    return patterns


def _matches(name: str, patterns: list[str]) -> bool:
    """A pattern for a package, module or class takes in all that is inside it."""
    return any(fnmatch.fnmatchcase(name, each) or fnmatch.fnmatchcase(name, each + ".*") for each in patterns)


class Observation(importlib.abc.MetaPathFinder):
    """Lasts until `stop()`, or the end of a `with` block. `names` lists the functions that it has wrapped."""

    def __init__(self, plan_for: Callable[[Callable[..., Any], str, bool], Plan], include: str | Iterable[str],
                 exclude: str | Iterable[str], allow: str | Iterable[str]) -> None:
        self.names: list[str] = []
        self._plan_for = plan_for
        self._include = _patterns("include", include)
        self._exclude = _patterns("exclude", exclude)
        self._allow = _patterns("allow", allow)
        self._packages = {pattern.partition(".")[0] for pattern in self._include}
        if not all(package.isidentifier() for package in self._packages):
            raise ConfigurationError("each pattern of include must start with the name of a package or module")
        self._wrappers: dict[Any, Any] = {}
        self._replaced: list[tuple[Any, str, Any, Any]] = []
        self._stopped = False
        modules = [module for name, module in list(sys.modules.items()) if self._concerns(name)]
        for module in modules:
            self._wrap_members(module, module.__name__)
        for module in modules:  # What one of them has imported from another.
            for name, value in list(vars(module).items()):
                if isinstance(value, FunctionType) and value in self._wrappers:
                    self._replace(module, name, value, self._wrappers[value])
        sys.meta_path.insert(0, self)

    def __enter__(self) -> "Observation":
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def stop(self) -> None:
        self._stopped = True
        if self in sys.meta_path:
            sys.meta_path.remove(self)
        while self._replaced:
            owner, name, old, new = self._replaced.pop()
            if vars(owner).get(name) is new:
                setattr(owner, name, old)

    def _concerns(self, module: str) -> bool:
        package = module.partition(".")[0]
        return package in self._packages and package != __package__

    def find_spec(self, name: str, path: Sequence[str] | None,
                  target: ModuleType | None = None) -> importlib.machinery.ModuleSpec | None:
        if not self._concerns(name):
            return None
        finders = sys.meta_path[sys.meta_path.index(self) + 1:]
        spec = next(filter(None, (finder.find_spec(name, path, target) for finder in finders)), None)
        if spec and spec.loader:
            spec.loader = _Loader(spec.loader, lambda module: self._wrap_members(module, name))
        return spec

    def _wrap_members(self, owner: Any, module: str) -> None:
        for name, member in list(vars(owner).items()):
            function = member.__func__ if type(member) in (staticmethod, classmethod) else member
            # type(), as isinstance() would evaluate a lazy object.
            if not issubclass(type(function), (type, FunctionType)) or function.__module__ != module:
                continue
            if function.__qualname__ != (f"{owner.__qualname__}.{name}" if isinstance(owner, type) else name):
                continue
            full_name = f"{module}.{function.__qualname__}"
            if isinstance(function, type):
                self._wrap_members(function, module)
            elif (not name.startswith("__") and _matches(full_name, self._include)
                  and not _matches(full_name, self._exclude)
                  and not inspect.isgeneratorfunction(function) and not inspect.isasyncgenfunction(function)):
                plan = self._plan_for(function, full_name, _matches(full_name, self._allow))
                wrapper = self._wrappers[function] = self._wrapper(plan)
                self._replace(owner, name, member, wrapper if member is function else type(member)(wrapper))
                self.names.append(full_name)

    def _replace(self, owner: Any, name: str, old: Any, new: Any) -> None:
        setattr(owner, name, new)
        self._replaced.append((owner, name, old, new))

    def _wrapper(self, plan: Plan) -> Callable[..., Any]:
        function = plan.function

        def serving(args: Any, kwargs: Any) -> Coroutine[Any, Any, list[Any]] | None:
            if self._stopped:
                return None
            try:
                source, call = plan.prepare(args, kwargs)
            except Exception:  # Nobody asked for this function to be cached, so it must work as it did.
                return None
            return plan.caller.serve(plan.io, source, [call])

        def blocking(*args: Any, **kwargs: Any) -> Any:
            served = serving(args, kwargs)
            return run(served)[0] if served else function(*args, **kwargs)

        async def awaiting(*args: Any, **kwargs: Any) -> Any:
            served = serving(args, kwargs)
            return (await served)[0] if served else await function(*args, **kwargs)

        return functools.wraps(function)(blocking if plan.io.blocking else awaiting)


class _Loader(importlib.abc.Loader):
    def __init__(self, loader: Any, loaded: Callable[[ModuleType], None]) -> None:
        self._loader = loader
        self._loaded = loaded

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def create_module(self, spec: importlib.machinery.ModuleSpec) -> ModuleType | None:
        return self._loader.create_module(spec)

    def exec_module(self, module: ModuleType) -> None:
        self._loader.exec_module(module)
        self._loaded(module)
