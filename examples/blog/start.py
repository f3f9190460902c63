"""Starts a private PostgreSQL and Redis, fills them, and serves the blog until Ctrl-C. `make example` runs this."""

import argparse
import contextlib
import os
import shlex
import sys
from pathlib import Path

import django
from django.core.management import call_command
from django.core.servers import basehttp
from django.core.wsgi import get_wsgi_application

from harness import Stack


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=8000, help="0 picks a free one")
    port = parser.parse_args().port
    sys.path.append(str(Path(__file__).resolve().parents[2] / "clients/python"))
    try:
        server = basehttp.ThreadedWSGIServer(("127.0.0.1", port), basehttp.WSGIRequestHandler)
    except (OSError, OverflowError) as error:
        sys.exit(f"port {port} cannot be used ({error}); try: make example EXAMPLE_ARGS='--port 0'")

    with server, Stack() as stack:
        psql = shlex.join(["psql", "-h", stack.postgres.host, "-p", str(stack.postgres.port), "-U", "postgres", "app"])
        environment = stack.postgres.environment(stack.dbname)
        os.environ.clear()
        os.environ.update(environment, REDIS_URL=stack.redis.url, DJANGO_SETTINGS_MODULE="settings")
        django.setup()
        call_command("migrate", verbosity=0)
        from blog import sample
        sample.load()
        stack.sync()
        server.set_app(get_wsgi_application())
        print(f"The blog is at http://127.0.0.1:{server.server_port}/posts/30/\nChange it behind Django's back:\n\n"
              f"""  {psql} -c "UPDATE blog_post SET title = 'Edited in psql' WHERE id = 30"\n""", flush=True)
        server.serve_forever()


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt):
        main()
