"""Cachematic's benchmarks. README.md in this folder says how to run them and how to add a part."""

from .measure import Cost, cpu_seconds, interleave, measure, percentile, ratios
from .report import Report, Target, at_least, at_most

__all__ = [
    "Cost", "Report", "Target", "at_least", "at_most", "cpu_seconds", "interleave", "measure", "percentile", "ratios",
]
