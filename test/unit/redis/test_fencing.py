"""Two outboxes and one namespace."""

import signal
import time

import pytest

from harness import wait_for


@pytest.mark.parametrize("changes", [{}, {"database": 2}, {"timeline": 2}])
def test_a_restart_on_the_same_instance_does_not_wait(server, outbox, new_outbox, changes):
    outbox.kill()
    successor = new_outbox(server.url, **changes)
    successor.serving()
    assert successor.ask("problems") == [""]


@pytest.mark.parametrize("changes", [{"system": 2, "instance": "two"}, {"instance": "copy"}, {"database": 2}])
def test_strangers_both_stop_and_say_so(server, client, outbox, new_outbox, changes):
    before = outbox.status
    stranger = new_outbox(server.url, **changes)
    stranger.troubled("fenced", 'also used by "one"')
    assert outbox.troubled("fenced", "also used by").generation > before.generation
    client.set("N:k", 1)
    stranger.send(("put", "theirs", 1))
    time.sleep(0.3)
    assert not client.exists("N", "N:theirs") and not outbox.status.heartbeat_up

    stranger.order("farewell", 1, 30_000)
    assert client.exists("N:\0owner")
    outbox.serving()
    assert not client.exists("N:k")


def test_farewell_leaves_the_entries_of_another_owner(server, client, outbox, new_outbox):
    stranger = new_outbox(server.url, system=2, instance="two")
    stranger.troubled("fenced", "also used by")
    outbox.process.send_signal(signal.SIGSTOP)
    client.set("N:k", 1)
    stranger.order("farewell", 1, 30_000)
    assert client.exists("N:k", "N:\0owner") == 2
    outbox.kill()


def test_a_stranger_inherits_from_the_dead(server, client, outbox, new_outbox):
    outbox.kill()
    stranger = new_outbox(server.url, system=2, instance="two")
    stranger.troubled("fenced", "also used by")
    client.pexpire("N:\0owner", 1)
    assert stranger.serving().problem == ""


def test_a_promoted_server_deposes_the_old_primary(server, client, new_outbox):
    old = new_outbox(server.url, staleness=1000)
    old.serving()
    old.process.send_signal(signal.SIGSTOP)
    client.set("N:k", 1)
    client.pexpire("N:\0owner", 2000)
    term_ends = time.monotonic() + client.pttl("N:\0owner") / 1000 - 0.1
    new = new_outbox(server.url, timeline=2, instance="two", staleness=1000)
    wait_for(lambda: b"two" in (client.get("N:\0owner") or b""))
    assert not client.exists("N")
    old.process.send_signal(signal.SIGCONT)
    old.send(("put", "late", 1))
    old.troubled("fenced", 'promoted server, "two"')
    assert not client.exists("N:late")
    new.serving()
    assert time.monotonic() >= term_ends and not client.exists("N:k")
    new.troubled("ready", 'older primary, "one"')

    # Writes on the old primary mean that it has readers, whom the new one's entries would mislead.
    old.order("saw_commit")
    new.troubled("fenced", 'also used by "one"')
    assert not client.exists("N")
    client.pexpire("N:\0rival", 1)
    new.serving()

    new.order("farewell", 0, 30_000)
    time.sleep(0.6)
    assert old.status.state == "fenced" and not client.exists("N", "N:\0owner")
