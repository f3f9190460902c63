"""Each way to install ends with a key that falls. Nothing is installed over the machine's PostgreSQL."""

import json
import re
import zipfile

import pytest

from harness import ROOT, Installation, scratch_dir
from harness.installation import make, run

META = json.loads((ROOT / "META.json").read_text())
NAME = f"cachematic-{META['version']}"


def a_key_falls(stack):
    stack.sql("CREATE TABLE t (id int PRIMARY KEY, v int); INSERT INTO t VALUES (1, 0), (2, 0)")
    cache = stack.cache()
    for row in (1, 2):
        cache.fill(f"k{row}", "SELECT v FROM t WHERE id = %s", [row])
    stack.sql("UPDATE t SET v = 1 WHERE id = 1")
    cache.sync()
    assert not cache.holds("k1") and cache.holds("k2")


def installed_from(source):
    tree = Installation.bare()
    make(source, "install", f"DESTDIR={tree.root}")
    return tree


@pytest.fixture
def archive():
    folder = scratch_dir("dist")
    make(ROOT, "dist", f"DIST_DIR={folder}")
    return folder / f"{NAME}.zip"


def test_the_archive_holds_what_its_metadata_names(archive):
    names = set(zipfile.ZipFile(archive).namelist())
    provided = META["provides"]["cachematic"]
    wanted = ["META.json", "LICENSE", "Makefile", "cachematic.control", provided["file"], provided["docfile"]]
    assert {f"{NAME}/{name}" for name in wanted} <= names
    assert not [name for name in names if re.search(r"\.(o|so|pyc)$|/node_modules/|/\.git/", name)]


def test_all_files_give_the_same_version():
    control = re.search(r"default_version = '(.*)'", (ROOT / "cachematic.control").read_text())[1]
    assert META["version"].startswith(control + ".")
    assert META["provides"]["cachematic"]["version"] == META["version"]
    assert META["provides"]["cachematic"]["file"] == f"cachematic--{control}.sql"
    assert (ROOT / "debian/changelog").read_text().startswith(f"cachematic ({META['version']}) ")


@pytest.mark.slow
def test_install_from_the_archive(archive, new_stack):
    run(["unzip", "-q", archive], cwd=archive.parent)
    a_key_falls(new_stack(installation=installed_from(archive.parent / NAME)))


@pytest.mark.slow
@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this is no git checkout")
def test_install_from_a_git_url(new_stack):
    clone = scratch_dir("clone") / "cachematic"
    run(["git", "clone", "-q", ROOT.as_uri(), clone])
    a_key_falls(new_stack(installation=installed_from(clone)))


@pytest.mark.slow
def test_install_from_the_debian_package(new_stack):
    folder, tree = scratch_dir("deb"), Installation.bare()
    make(ROOT, "deb", f"DIST_DIR={folder}")
    package, = folder.glob(f"postgresql-15-cachematic_{META['version']}_*.deb")
    run(["lintian", "--fail-on", "error", package])
    depends = run(["dpkg-deb", "--field", package, "Depends"])
    assert all(name in depends for name in ("postgresql-15", "libhiredis", "libssl", "libc-ares"))
    assert run(["dpkg-deb", "--field", package, "Static-Built-Using"]).startswith("libpg-query (= ")
    run(["dpkg-deb", "--extract", package, tree.root])
    assert list(tree.root.glob("usr/share/doc/postgresql-15-cachematic/copyright.libpg-query*"))
    a_key_falls(new_stack(installation=tree))
