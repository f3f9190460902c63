"""Runs a program against private servers, with PGHOST and its kin and REDIS_URL set, and exits as it does."""

import argparse
import subprocess
import sys

from .stack import Stack


def main() -> int:
    parser = argparse.ArgumentParser(prog="python3 -m harness", description=__doc__)
    parser.add_argument("--no-extension", action="store_true", help="leave CREATE EXTENSION to the program")
    parser.add_argument("program", nargs="+", help="the program and its arguments, after --")
    options = parser.parse_args()
    with Stack(extension=not options.no_extension) as stack:
        environment = stack.postgres.environment(stack.dbname) | {"REDIS_URL": stack.redis.url}
        return subprocess.call(options.program, env=environment)


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
