"""The benchmark's compiled programs and libraries."""

from pathlib import Path

from harness import ROOT
from harness.installation import make


def built(name: str) -> Path:
    """Builds a file of build/bench/ by its rule in mk/bench.mk."""
    target = Path("build", "bench", name)
    make(ROOT, "-f", "mk/bench.mk", str(target))
    return Path(ROOT, target)
