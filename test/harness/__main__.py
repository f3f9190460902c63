"""A stack for programs in other languages. Run with test/ on PYTHONPATH.

`serve` prints one line of JSON with the connection details, and stops the servers when its input closes. Until
then, each line of input is a command, answered by a line of JSON: sync, reset, redis stop, redis start,
redis restart, redis pause, redis resume, postgres stop, postgres start, postgres restart, postgres crash.

`run` runs a program with PGHOST and its kin and REDIS_URL set, and exits as it does.
"""

import argparse
import json
import subprocess
import sys
from typing import Callable

from .stack import Stack


def serve(stack: Stack) -> int:
    postgres, redis = stack.postgres, stack.redis
    commands: dict[str, Callable[[], object]] = {
        "sync": stack.sync, "reset": stack.reset,
        **{f"redis {verb}": getattr(redis, verb) for verb in ("stop", "start", "restart", "pause", "resume")},
        **{f"postgres {verb}": getattr(postgres, verb) for verb in ("stop", "start", "restart", "crash")},
    }
    print(json.dumps({
        "host": postgres.host, "port": postgres.port, "user": postgres.user, "database": stack.dbname,
        "dsn": stack.dsn(), "log_file": str(postgres.log_file), "namespace": stack.namespace,
        "redis_url": redis.url, "redis_host": redis.host, "redis_port": redis.port,
    }), flush=True)
    for line in sys.stdin:
        command = commands.get(line.strip())
        if command:
            command()
        print(json.dumps({"ok": True} if command else {"error": f"unknown command {line.strip()!r}"}), flush=True)
    return 0


def main() -> int:
    parser = argparse.ArgumentParser(prog="python3 -m harness", description=__doc__,
                                     formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("action", choices=["serve", "run"])
    parser.add_argument("program", nargs="*", help="for run: the program and its arguments, after --")
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="a PostgreSQL setting")
    parser.add_argument("--tcp", action="store_true", help="PostgreSQL listens on loopback, not only on a socket")
    parser.add_argument("--no-extension", action="store_true", help="leave CREATE EXTENSION to the program")
    options = parser.parse_intermixed_args()
    if (options.action == "run") != bool(options.program):
        parser.error("run takes a program, and serve takes none")
    settings = dict(setting.partition("=")[::2] for setting in options.set)
    with Stack(settings, tcp=options.tcp, extension=not options.no_extension) as stack:
        if options.action == "serve":
            return serve(stack)
        environment = stack.postgres.environment(stack.dbname) | {"REDIS_URL": stack.redis.url}
        return subprocess.call(options.program, env=environment)


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
