"""Model instances as arguments. What they hold was read before the scope began, so the scope cannot watch it."""

import copy
from typing import Any

from django.db.models import Model, QuerySet
from django.db.models.fields.files import FieldFile
from django.utils.functional import LazyObject, Promise

from .. import arguments, keys
from ..database import scope

_BOOKKEEPING = ("_state", "_django_version", "_prefetched_objects_cache")


def _contents(instance: Any) -> Any:
    """Everything that a function could get from the instance without a query, and where its queries would go."""
    held = vars(_unwrapped(instance))
    return ({name: value for name, value in held.items() if name not in _BOOKKEEPING},
            instance._state.db, instance._state.fields_cache,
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


def _unread(queryset: Any, keyed: bool) -> Any:
    if keyed:
        return queryset
    fresh = queryset.all()
    fresh._known_related_objects = {}  # A related manager's queryset gives its rows the instance that it came from.
    return fresh


def install() -> None:
    keys.register_key(Model, _contents)
    keys.register_key(FieldFile, lambda file: file.name)
    keys.register_key(Promise, str)
    arguments.stand_ins[Model] = _stand_in
    arguments.stand_ins[QuerySet] = _unread
