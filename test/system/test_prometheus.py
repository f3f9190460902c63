"""The files of monitoring/, under the real exporter and promtool."""

import re
import subprocess
import urllib.request

from harness import ROOT, free_port, scratch_dir, spawn, wait_for
from harness.scratch import reap
from insight import TITLE, report, role, write

FOLDER = ROOT / "monitoring"


def promtool(*arguments, **options):
    result = subprocess.run(["promtool", *arguments], capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr


def scrape(database):
    """The exporter's page, as a member of pg_monitor gets it."""
    address = f"127.0.0.1:{free_port()}"
    log = scratch_dir() / "exporter.log"
    with log.open("w") as output:
        exporter = spawn(
            ["prometheus-postgres-exporter", f"--web.listen-address={address}", "--disable-default-metrics",
             "--disable-settings-metrics", f"--extend.query-path={FOLDER / 'queries.yaml'}"], stderr=output,
            env={"PATH": "/usr/bin",
                 "DATA_SOURCE_NAME": database.dsn(user=role(database, "watcher", "pg_monitor"), sslmode="disable")})
    try:
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        page = wait_for(lambda: direct.open(f"http://{address}/metrics", timeout=60).read().decode(), "the exporter",
                        ignore=(OSError,))
    finally:
        exporter.kill()
        reap(exporter)
    assert re.search(r"^pg_exporter_last_scrape_error 0$", page, re.MULTILINE), log.read_text()
    return "".join(line for line in page.splitlines(True) if re.match(r"(# \w+ )?cachematic_", line))


def test_the_exporter_shows_a_known_workload(stack, blog):
    for number in 1, 2, 3:
        blog.fill(f"post:{number}", TITLE, [number])
    blog.get("clock:1", "SELECT now()", name='a "clock" 時計')
    report(blog, {"key": "post:1", "hits": 7, "audits": 2, "mismatches": 1})
    write(blog, "DELETE FROM post WHERE id = 2")
    wait_for(lambda: stack.status()["entries"] == 2)

    page = scrape(stack)
    promtool("check", "metrics", input=page)
    samples = dict(line.rsplit(" ", 1) for line in re.sub(r'datname="app",?|,?server="[^"]*"', "", page).splitlines())
    expected = {
        'up{}': "1", 'entries{}': "2", 'max_staleness_seconds{}': "5",
        'scope_hits_total{name="post"}': "7", 'scope_misses_total{name="post"}': "3",
        'scope_mismatches_total{name="post"}': "1", 'scope_drops_total{cause="change",name="post"}': "1",
        r'scope_refusals_total{name="a \"clock\" 時計",reason="needs_ttl"}': "1",
        'scope_drop_lag_seconds_count{name="post"}': "1", 'scope_drop_lag_seconds_bucket{name="post",le="+Inf"}': "1",
        'table_hits_total{relation="post"}': "7", 'table_drops_total{cause="change",relation="post"}': "1"}
    assert {name: samples.get("cachematic_" + name) for name in expected} == expected
    assert re.search(r'^cachematic_state_info{.*state="running"} 1$', page, re.MULTILINE)
    alerted_on = set(re.findall(r"\bcachematic_\w+", (FOLDER / "alerts.yaml").read_text()))
    assert alerted_on and alerted_on <= set(re.findall(r"^\w+", page, re.MULTILINE))


def test_the_exporter_shows_that_redis_is_down(new_stack):
    stack = new_stack()
    stack.redis.stop()
    stack.wait_for_state("redis down")
    assert re.search(r"^cachematic_up{.*} 0$", scrape(stack), re.MULTILINE)


def test_alert_rules():
    promtool("check", "rules", FOLDER / "alerts.yaml")
    promtool("test", "rules", FOLDER / "alerts.test.yaml")
