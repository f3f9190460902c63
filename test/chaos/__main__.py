"""Runs readers, writers, DDL and random faults, and checks every hit against promises 1 and 2."""

import argparse
import sys

from .run import run


def main() -> int:
    parser = argparse.ArgumentParser(prog="python3 -m chaos", description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=120)
    parser.add_argument("--only", nargs="*", metavar="FAULT", help="inject these faults alone, or none")
    parser.add_argument("--break-admission", action="store_true", help="show that the checker can fail")
    options = parser.parse_args()

    outcome = run(options.seed, options.seconds, only=options.only, break_admission=options.break_admission,
                  say=lambda line: print(line, flush=True))
    report = outcome.report
    print(f"\nseed {options.seed}: {outcome.faults.total()} faults")
    for counts in outcome.faults, outcome.counts:
        print("".join(f"{count:10}  {name.replace('_', ' ')}\n" for name, count in sorted(counts.items())))
    print(f"{report.checked} values checked; {report.behind} lagged a commit, by {report.most_behind:.3f} s at most; "
          f"{len(report.violations)} violations")
    try:
        report.require_clean()
    except AssertionError as error:
        print(error, file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(130)
