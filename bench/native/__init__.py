"""The benchmark's compiled programs and libraries."""

import os
from pathlib import Path

from harness import ROOT
from harness.installation import run


def built(name: str) -> Path:
    """Builds a file of build/bench/ by its rule in mk/bench.mk."""
    target = Path("build", "bench", name)
    # An enclosing make's job server is not passed on.
    run(["make", "-C", ROOT, "-f", "mk/bench.mk", target], env={**os.environ, "MAKEFLAGS": ""})
    return Path(ROOT, target)
