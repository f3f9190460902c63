"""A short run of `make demo`."""

import os
import re
import subprocess
import sys

from harness import ROOT


def test_the_demo():
    demo = subprocess.run([sys.executable, ROOT / "demo/demo.py", "--seconds=3"], capture_output=True, text=True,
                          env=os.environ | {"PYTHONPATH": str(ROOT / "test")})
    assert demo.returncode == 0, demo.stdout + demo.stderr
    assert re.search(r"stale values +0 of [1-9]", demo.stdout)
