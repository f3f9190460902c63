"""The Django app. Add "cachematic.django" to INSTALLED_APPS; docs/django.md has the rest."""

from .conf import cache
from .decorators import cached, cached_view

__all__ = ["cache", "cached", "cached_view"]
