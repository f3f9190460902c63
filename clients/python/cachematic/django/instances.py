"""Model instances as arguments. What they hold was read before the scope began, so the scope cannot watch it."""

import copy
from typing import Any

from django.db.models import Model
from django.db.models.fields.files import FieldFile
from django.utils.functional import LazyObject, Promise

from .. import arguments, keys
from ..database import scope

_BOOKKEEPING = ("_state", "_django_version", "_prefetched_objects_cache")


def _contents(instance: Any) -> Any:
    """Everything that a function could get from the instance without a query."""
    held = vars(_unwrapped(instance))
    return ({name: value for name, value in held.items() if name not in _BOOKKEEPING},
            instance._state.fields_cache,
            {name: rows._result_cache for name, rows in held.get("_prefetched_objects_cache", {}).items()})


def _unwrapped(instance: Any) -> Any:
    return instance._wrapped if issubclass(type(instance), LazyObject) else instance


def _stand_in(instance: Any, keyed: bool) -> Any:
    instance = _unwrapped(instance)
    if keyed:
        # The relations that the function loads must not stay on the caller's instance, or its key would change.
        twin = copy.copy(instance)
        twin._state = copy.copy(instance._state)
        twin._state.fields_cache = dict(instance._state.fields_cache)
        return twin
    fresh = type(instance)._base_manager.db_manager(instance._state.db).filter(pk=instance.pk).first()
    if fresh is None and (open_scope := scope.current()):
        open_scope.refuse(f"its {type(instance).__qualname__} argument is not in the database, so it cannot be "
                          "loaded again inside the scope")
    return instance if fresh is None else fresh


def install() -> None:
    keys.register_key(Model, _contents)
    keys.register_key(FieldFile, lambda file: file.name)
    keys.register_key(Promise, str)
    arguments.stand_ins[Model] = _stand_in
