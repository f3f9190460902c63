"""The URLs of docs/redis.md. Errors never quote a URL, as it may hold a password."""

import re
from dataclasses import dataclass, field
from urllib.parse import unquote

from ..errors import ConfigurationError

Address = tuple[str, int]  # A Unix socket is (path, 0).

_MAX_BYTES = 8192
_SCHEME = re.compile(r"(rediss?)(?:\+(cluster|sentinel))?|(?:redis\+)?(unix)")
_HOST = re.compile(r"(?:\[([0-9A-Za-z:.%]+)\]|([^\s:\[\]@]+))(?::([0-9]{1,5}))?")
_PARAMETERS = {"unix": ("db",), "sentinel": ("sentinel_username", "sentinel_password")}


@dataclass(frozen=True)
class Tls:
    """How to check the server, and who the client is. By default the system's authorities are trusted."""

    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    verify: bool = True


@dataclass(frozen=True)
class Login:
    username: str | None = None
    password: str | None = field(default=None, repr=False)


@dataclass(frozen=True)
class RedisUrl:
    kind: str  # single, unix, cluster or sentinel
    tls: bool
    addresses: tuple[Address, ...]
    db: int
    login: Login
    service: str
    sentinel_login: Login


def _bad(problem: str) -> ConfigurationError:
    return ConfigurationError(f"the Redis URL {problem}")


def _address(text: str, default_port: int) -> Address:
    match = _HOST.fullmatch(text)
    if not match or not 0 < int(match[3] or default_port) < 65536:
        raise _bad("has an address that is not host[:port]; in a password, write / ? @ and % as %2F %3F %40 and %25")
    return match[1] or match[2], int(match[3] or default_port)


def parse(url: str) -> RedisUrl:
    if not isinstance(url, str) or len(url) > _MAX_BYTES:
        raise _bad(f"must be a string of at most {_MAX_BYTES} bytes")
    name, _, rest = url.partition("://")
    scheme = _SCHEME.fullmatch(name.lower())
    if not scheme:
        raise _bad("must start with redis://, rediss://, unix://, redis[s]+cluster:// or redis[s]+sentinel://")
    kind = scheme[2] or scheme[3] or "single"
    rest, _, query = rest.partition("?")
    authority, _, path = rest.partition("/")
    credentials, _, hosts = authority.rpartition("@")
    username, _, password = credentials.partition(":")
    parameters = {key: unquote(value) for key, _, value in (pair.partition("=") for pair in query.split("&") if pair)}
    if set(parameters) - set(_PARAMETERS.get(kind, ())):
        raise _bad(f"has an unknown parameter; this form takes {' and '.join(_PARAMETERS.get(kind, ['none']))}")

    service, db = "", path
    if kind == "unix":
        if hosts or not path:
            raise _bad("needs the socket's absolute path, as in unix:///run/redis.sock")
        addresses: tuple[Address, ...] = (("/" + unquote(path), 0),)
        db = parameters.get("db", "")
    else:
        addresses = tuple(_address(host, 26379 if kind == "sentinel" else 6379) for host in hosts.split(","))
    if kind == "single" and len(addresses) > 1:
        raise _bad("names several hosts, which needs redis+cluster:// or redis+sentinel://")
    if kind == "sentinel":
        service, _, db = path.partition("/")
        if not service:
            raise _bad("needs a service name, as in redis+sentinel://host/service")
    if not re.fullmatch(r"[0-9]{0,9}", db):
        raise _bad("has a database that is not a number")
    if kind == "cluster" and int(db or 0):
        raise _bad("names a database, but a cluster has only database 0")
    return RedisUrl(kind, scheme[1] == "rediss", addresses, int(db or 0),
                    Login(unquote(username) or None, unquote(password) or None), unquote(service),
                    Login(parameters.get("sentinel_username"), parameters.get("sentinel_password")))
