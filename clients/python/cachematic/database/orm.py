"""SQLAlchemy's mapped instances. This module works without SQLAlchemy, and then finds none."""

from typing import Any

from ..errors import Uncacheable


def is_instance(value: Any) -> bool:
    return hasattr(type(value), "_sa_class_manager") and hasattr(value, "_sa_instance_state")


def identity(instance: Any) -> Any:
    """Enough for a key, since a scope expires its session's instances and so loads them again."""
    return instance._sa_instance_state.identity


def columns(instance: Any) -> dict[str, Any]:
    return {name: value for name, value in vars(instance).items() if not name.startswith("_sa_")}


def session_of(instance: Any) -> Any:
    state = instance._sa_instance_state
    if not state.persistent:
        raise Uncacheable(f"its {type(instance).__qualname__} argument is not stored in a session, so it cannot be "
                          "loaded again inside the scope; pass its primary key")
    return state.session


def load_expired(value: Any) -> None:
    """An instance that an inner scope expired would be stored without its columns."""
    if is_instance(value):
        state = value._sa_instance_state
        if state.persistent and state.expired:
            getattr(value, state.mapper.get_property_by_column(state.mapper.primary_key[0]).key)
