"""Private copies of the PostgreSQL tree, so that the machine's own is never changed.

PostgreSQL finds its libraries and extensions relative to its executable, so a copy laid out as DESTDIR would lay
it out is a complete installation. The copies live outside the checkout, which the server's user may be unable to
read. Each distinct build gets a tree of its own: a rebuild never swaps the library under a running server.
"""

import contextlib
import fcntl
import functools
import hashlib
import os
import shutil
import subprocess
from pathlib import Path
from typing import Any, Iterator

from .scratch import Command, scratch_dir, temporary_root

ROOT = Path(__file__).resolve().parents[2]
PG_CONFIG = os.environ.get("PG_CONFIG") or "pg_config"


def run(command: Command, **options: Any) -> str:
    """Runs a program and returns its output; if it fails, raises an error that shows the output."""
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, encoding="utf-8",
                          errors="replace", **options)
    if done.returncode != 0:
        raise RuntimeError(f"{' '.join(map(str, command))} exited with {done.returncode}:\n{done.stdout[-8000:]}")
    return str(done.stdout)


def make(directory: Path, *arguments: str) -> None:
    # An enclosing make's job server is not passed on to us, and its flags would name it.
    environment = {name: value for name, value in os.environ.items() if name not in ("MAKEFLAGS", "MFLAGS")}
    run(["make", "-C", directory, f"PG_CONFIG={PG_CONFIG}", *arguments], env=environment)


@functools.cache
def pg_config(name: str) -> str:
    """One value from the machine's pg_config, such as "bindir"."""
    return run([PG_CONFIG, f"--{name}"]).strip()


def _short_hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:12]


@functools.cache
def cache_dir() -> Path:
    """Holds what is worth keeping between runs, for one user, checkout and PostgreSQL version."""
    parent = Path(os.environ.get("CACHEMATIC_TEST_CACHE") or temporary_root())
    name = _short_hash(f"{ROOT} {pg_config('bindir')} {pg_config('version')}".encode())
    path = parent / f"cachematic-cache-{os.geteuid()}-{name}"
    path.mkdir(exist_ok=True)
    if path.lstat().st_uid != os.geteuid():
        raise PermissionError(f"{path} belongs to another user; remove it or set CACHEMATIC_TEST_TMPDIR")
    path.chmod(0o755)
    return path


@contextlib.contextmanager
def locked(name: str) -> Iterator[None]:
    """Excludes other processes and threads that use the same cache directory."""
    with open(cache_dir() / f"{name}.lock", "w") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield


class Installation:
    """A PostgreSQL tree under `root`, which serves as DESTDIR."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.bindir, self.pkglibdir, self.sharedir = (
            root / pg_config(name).lstrip("/") for name in ("bindir", "pkglibdir", "sharedir"))

    @classmethod
    def bare(cls) -> "Installation":
        """A new scratch tree without Cachematic, to install a package or an archive into."""
        tree = cls(scratch_dir("tree"))
        tree._copy_postgres()
        return tree

    def program(self, name: str) -> Path:
        """The path of psql, pgbench, pg_dump and the like."""
        return self.bindir / name

    def _copy_postgres(self) -> None:
        for name in ("bindir", "pkglibdir", "sharedir"):
            shutil.copytree(pg_config(name), self.root / pg_config(name).lstrip("/"), dirs_exist_ok=True,
                            ignore=shutil.ignore_patterns("cachematic*", "bitcode", "pgxs", "man", "postmaster"),
                            ignore_dangling_symlinks=True)
        self._open_to_all()

    def _open_to_all(self) -> None:
        run(["chmod", "-R", "a+rX", self.root])


def _build(destdir: Path) -> str:
    """Builds the checkout, installs it under `destdir`, and returns a hash of what was installed."""
    make(ROOT, "install", f"DESTDIR={destdir}")
    files = sorted(path for path in destdir.rglob("*") if path.is_file())
    return _short_hash(b"".join(bytes(path.relative_to(destdir)) + path.read_bytes() for path in files))


def _remove_unused_trees() -> None:
    for tree in cache_dir().glob("tree-*"):
        handle = os.open(tree, os.O_RDONLY)
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            shutil.rmtree(tree)
        except BlockingIOError:
            pass
        finally:
            os.close(handle)


@functools.cache
def installation(with_extension: bool = True) -> Installation:
    """The shared tree that holds this checkout's build of the extension, made on first use. Do not change it."""
    with locked("tree"):
        draft = Installation(cache_dir() / "draft")
        shutil.rmtree(draft.root, ignore_errors=True)
        draft.root.mkdir()
        root = cache_dir() / (f"tree-{_build(draft.root)}" if with_extension else "plain")
        if not root.exists():
            draft._copy_postgres()
            draft.root.rename(root)
        # Held until this process ends, to mark the tree as in use.
        fcntl.flock(os.open(root, os.O_RDONLY), fcntl.LOCK_SH)
        if with_extension:
            _remove_unused_trees()
        return Installation(root)
