"""Readers, writers and DDL on real servers, with a checker of their history against promises 1 and 2.

`python3 -m chaos` adds random faults. To put the same workload through a fault of your own:

    with Workload(stack, seed=1) as workload:
        workload.wait_for_hits()
        with workload.history.older_data():    # only around a fault that takes Redis back in time
            fail_over()
        workload.wait_for_hits()
    workload.check().require_clean()
"""

from .history import History, Report, Violation
from .workload import Workload

__all__ = ["History", "Report", "Violation", "Workload"]
