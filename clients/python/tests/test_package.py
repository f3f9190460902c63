"""The wheel, and the recipes in the manual."""

import re
import subprocess
import sys
import zipfile

from harness import ROOT

PROGRAM = """
import sys
import cachematic

assert cachematic.__file__.startswith(sys.argv[3])
cache = cachematic.Cachematic(sys.argv[1], sys.argv[2], timeout=20)

@cache.cached
def title(post: int) -> str:
    with cache.connection() as connection:
        return str(connection.execute("SELECT title FROM posts WHERE id = %s", [post]).fetchone()[0])

with cache.trace() as events:
    print(title(1), title(1), *(event.outcome for event in events), title.key(1))
"""


def test_the_wheel_installs_elsewhere_and_caches_a_call(stack, tmp_path):
    def run(*command, **environment):
        return subprocess.run(command, cwd=tmp_path, env={"PATH": "/usr/bin:/bin", **environment}, check=True,
                              stdout=subprocess.PIPE, text=True).stdout

    run("make", "-s", "-C", ROOT, "-f", "mk/python.mk", "wheel", f"PYTHON={sys.executable}", f"WHEEL_DIR={tmp_path}")
    wheel, = tmp_path.glob("cachematic-*.whl")
    assert {"cachematic/py.typed", "cachematic/django/apps.py"} <= set(zipfile.ZipFile(wheel).namelist())
    site = str(tmp_path / "site")
    run(sys.executable, "-m", "pip", "install", "-q", "--no-index", "--no-deps", "--target", site, wheel)
    (tmp_path / "program.py").write_text(PROGRAM)
    assert run(sys.executable, "program.py", stack.redis.url, stack.dsn(), site, PYTHONPATH=site) == (
        "one one miss hit program.title:1\n")


def test_the_recipe_in_the_manual_works_and_shares_entries_with_the_client(stack, cache, redis):
    recipe = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/recipes.md").read_text(), re.DOTALL)[1], recipe)
    connection, computed = stack.connect(), []

    def read():
        return recipe["cached"](connection, redis, "cachematic:app", "post:1", lambda: computed.append(1) or list(
            connection.execute("SELECT title FROM posts WHERE id = 1").fetchone()))

    redis.set("cachematic:app:post:1", b"damaged")
    assert read() == read() == cache.get("post:1") == ["one"] and len(computed) == 1
    stack.write("UPDATE posts SET title = 'new'")
    assert read() == ["new"]
