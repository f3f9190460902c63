"""System checks. Those of the servers only warn, so as not to block a migration that creates the extension."""

from typing import Any

from django.apps import apps
from django.conf import settings
from django.core.checks import Error, Warning
from django.db import connections

from ..errors import ConfigurationError, Unavailable
from ..runtime import BLOCKING, run
from ..store.entries import Entries
from . import conf, querysets

_MIDDLEWARE = "cachematic.django.middleware.CachematicMiddleware"


def check_settings(**_: Any) -> list[Any]:
    known = sorted([*conf.DEFAULTS, *conf.PASSED_ON])
    found = [Error(f"CACHEMATIC has no option {name!r}.", hint=f"Its options are {', '.join(known)}.",
                   id="cachematic.E001") for name in conf.given() if name not in known]
    try:
        conf.get_cache()
    except (ConfigurationError, TypeError) as error:
        found.append(Error(f"CACHEMATIC is not valid: {error}.", id="cachematic.E002"))
    alias = conf.setting("DATABASE")
    if alias not in connections or connections[alias].vendor != "postgresql":
        found.append(Error(f"The database {alias!r} is not a PostgreSQL database.",
                           hint="Name one in CACHEMATIC['DATABASE'].", id="cachematic.E003"))
    if _MIDDLEWARE not in settings.MIDDLEWARE:
        found.append(Warning("A request may not see the writes of the one before it.",
                             hint=f"Put {_MIDDLEWARE!r} first in MIDDLEWARE.", id="cachematic.W001"))
    labels = [model._meta.label for model in apps.get_models(include_auto_created=True)]
    found += [Warning(f"{pattern!r} in CACHEMATIC['MODELS'] matches no model.",
                      hint="Write 'app_label.Model', 'app_label.*' or '*'.", id="cachematic.W002")
              for pattern in conf.listed("MODELS") if not any(querysets.matches(each, (pattern,)) for each in labels)]
    return found


def check_servers(databases: Any = None, **_: Any) -> list[Any]:
    alias = conf.setting("DATABASE")
    if alias not in (databases or ()) or conf.setting("MODE") == "off" or any(
            problem.is_serious() for problem in check_settings()):
        return []
    with connections[alias].cursor() as cursor:
        problem = _problem(cursor)
    return [problem] if problem else []


def _problem(cursor: Any) -> Any:
    cursor.execute("""SELECT current_setting('cachematic.namespace', true), quote_ident(current_user),
                             (SELECT has_schema_privilege(extnamespace, 'USAGE') FROM pg_extension
                              WHERE extname = 'cachematic')""")
    namespace, role, allowed = cursor.fetchone()
    if allowed is None:
        return Warning("The database does not have the extension.", id="cachematic.W003",
                       hint="Add cachematic to shared_preload_libraries, restart, and run CREATE EXTENSION cachematic.")
    if not allowed:
        return Warning(f"The role {role} may not open scopes.", id="cachematic.W004",
                       hint=f"GRANT USAGE ON SCHEMA cachematic TO {role}")
    if conf.given().get("NAMESPACE") not in (None, namespace):
        return Warning(f"The database has the namespace {namespace!r}, which CACHEMATIC['NAMESPACE'] is not.",
                       hint="Correct the setting, or leave it out.", id="cachematic.W005")
    cursor.execute("SELECT state, detail, hint FROM cachematic.status")
    state, detail, hint = cursor.fetchone()
    if state != "running":
        return Warning(f"The invalidator's state is {state!r}{f': {detail}' if detail else '.'}", hint=hint,
                       id="cachematic.W006")
    try:
        run(Entries(conf.get_cache()._engine.router, namespace).heartbeat_left(BLOCKING))
    except Unavailable as error:
        return Warning(f"{error}.", id="cachematic.W007",
                       hint="CACHEMATIC['REDIS_URL'] must lead to the same Redis as cachematic.redis_url.")
    return None
