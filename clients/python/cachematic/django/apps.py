from django.apps import AppConfig
from django.core import checks

from . import checks as own_checks
from . import conf, connection, querysets


class CachematicConfig(AppConfig):
    name = "cachematic.django"
    label = "cachematic"

    def ready(self) -> None:
        connection.install()
        querysets.install()
        checks.register(own_checks.check_settings)
        checks.register(own_checks.check_servers, checks.Tags.database)
        if observed := conf.setting("OBSERVE"):
            conf.cache.observe(**{name.lower(): patterns for name, patterns in observed.items()})
