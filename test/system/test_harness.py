"""The harness leaves nothing behind, however its user ends."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from harness import ROOT, wait_for

USER = """
import sys
from harness import Postgres, Redis
postgres, redis = Postgres(library=False).start(), Redis().start()
print(postgres.directory.parent, postgres.pid, redis.client().info()["process_id"], flush=True)
sys.stdin.read()
"""


def alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


@pytest.mark.parametrize("ending", [None, signal.SIGINT, signal.SIGKILL])
def test_servers_and_files_go_with_their_user(ending):
    with subprocess.Popen([sys.executable, "-c", USER], cwd=ROOT / "test", text=True, start_new_session=True,
                          stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as user:
        directory, *pids = user.stdout.readline().split()
        assert os.path.isdir(directory) and all(map(alive, pids))
        if ending:
            os.killpg(user.pid, ending)
    wait_for(lambda: not os.path.exists(directory), "the files to go")
    assert not any(map(alive, pids))
