"""Short runs of `make chaos` and `make demo`, and the proof that the chaos checker can fail."""

import os
import re
import subprocess
import sys

from chaos.run import run
from harness import ROOT


def test_a_short_run():
    outcome = run(seed=1, seconds=20)
    outcome.report.require_clean()
    assert outcome.faults.total() >= 1


def test_the_checker_catches_broken_admission():
    def caught(seed):
        report = run(seed, seconds=4, only=[], break_admission=True).report
        return any(violation.promise == "promise 1" for violation in report.violations)

    assert any(map(caught, range(10)))


def test_the_demo():
    demo = subprocess.run([sys.executable, ROOT / "demo/demo.py", "--seconds=3"], capture_output=True, text=True,
                          env=os.environ | {"PYTHONPATH": str(ROOT / "test")})
    assert demo.returncode == 0, demo.stdout + demo.stderr
    assert re.search(r"stale values +0 of [1-9]", demo.stdout)
