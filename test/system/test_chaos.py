"""A short run of `make chaos`, and the proof that its checker can fail."""

from chaos.run import run


def test_a_short_run():
    run(seed=1, seconds=20).report.require_clean()


def test_the_checker_catches_broken_admission():
    def caught(seed):
        report = run(seed, seconds=4, only=[], break_admission=True).report
        return any(violation.promise == "promise 1" for violation in report.violations)

    assert any(map(caught, range(10)))
