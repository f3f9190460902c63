"""An outbox and one Redis server."""

import json
import socket
import time

import pytest

from harness import Redis, wait_for


class Subscriber:
    def __init__(self, client, channel="N"):
        self.pubsub = client.pubsub()
        self.pubsub.subscribe(channel)
        assert self.pubsub.get_message(timeout=60)["type"] == "subscribe"
        self.heard = []

    def next(self, field):
        """The next message that has this field."""
        while True:
            self.heard.append(json.loads(self.pubsub.get_message(timeout=60)["data"]))
            if field in self.heard[-1]:
                return self.heard[-1]

    def unbroken(self):
        return [m["seq"] for m in self.heard] == [self.heard[0]["seq"] + i for i in range(len(self.heard))]


def calls(client, command):
    return client.info("commandstats").get(f"cmdstat_{command}", {}).get("calls", 0)


def test_start_flushes_the_namespace_and_nothing_else(server, client, new_outbox):
    namespace = "a*[b]?\\"
    others = {"a1bc:k", "a*[b]?\\x", "other"}
    client.mset({name: 1 for name in others | {namespace} | {f"{namespace}:{i}" for i in range(5000)}})
    channel = Subscriber(client, namespace)
    outbox = new_outbox(server.url, beat=0, namespace=namespace)
    assert not outbox.wait(lambda s: s.state == "ready").heartbeat_up
    assert {key.decode() for key in client.keys()} == others | {namespace + ":\0owner"}
    assert channel.next("seq") == {"seq": 1, "flush": True}
    outbox.order("caught_up", 0)
    assert channel.next("seq") == {"seq": 2}
    assert outbox.status.heartbeat_up and client.exists(namespace)


def test_drops_go_out_as_one_unlink_and_one_message(client, outbox):
    keys = ["plain", 'naïve "key" *\r\nFLUSHALL', "\\[\x01", "["]
    client.mset({f"N:{key}": 1 for key in keys + ["kept"]})
    channel, unlinks = Subscriber(client), calls(client, "unlink")
    assert outbox.deliver(*[("drop", key) for key in keys]).confirmed == len(keys)
    assert channel.next("keys")["keys"] == keys
    assert calls(client, "unlink") == unlinks + 1
    assert client.keys("N:[^\0]*") == [b"N:kept"]


def test_many_drops_are_split_over_messages(client, outbox):
    keys = [str(i) for i in range(5000)]
    channel = Subscriber(client)
    outbox.deliver(*[("drop", key) for key in keys])
    assert [key for _ in range(3) for key in channel.next("keys")["keys"]] == keys and channel.unbroken()


def test_orders_keep_their_order_around_a_flush(client, outbox):
    before, channel = outbox.status, Subscriber(client)
    outbox.deliver(("put", "a", 1), ("flush",), ("put", "b", 1), ("drop", "b"), ("drop", "c"), ("put", "c", b"\0\r\n"),
                   ("put", "large", "x" * 3_000_000))
    assert client.mget("N:a", "N:b", "N:c") == [None, None, b"\0\r\n"] and client.strlen("N:large") == 3_000_000
    assert channel.next("flush") and "c" in channel.next("keys")["keys"] and channel.unbroken()
    assert outbox.serving().generation == before.generation


def test_check_finds_what_is_no_value(client, outbox):
    client.set("N:leased", b"\0lease:token")
    client.lpush("N:list", 1)
    outbox.send(("put", "there", "[]"), *[("check", key) for key in ("there", "leased", "list", "gone")])
    missing = []
    wait_for(lambda: missing.extend(outbox.ask("missing")) or "gone" in missing)
    assert missing == ["leased", "list", "gone"]


def test_heartbeat_counts_from_the_time_caught_up(server, client, new_outbox):
    outbox = new_outbox(server.url, beat=0, staleness=600_000)
    outbox.order("caught_up", 20_000)
    before = outbox.serving()
    assert 500_000 < client.pttl("N") <= 580_000
    outbox.configure(staleness=100_000)
    wait_for(lambda: 0 < client.pttl("N") <= 80_000)
    assert outbox.status.generation == before.generation


def test_a_heartbeat_that_waits_in_a_stopped_redis_is_born_dead(server, client, new_outbox):
    outbox = new_outbox(server.url, beat=0, staleness=300)
    outbox.wait(lambda s: s.state == "ready")
    sets = calls(client, "set")
    server.pause()
    outbox.order("caught_up", 0)
    time.sleep(0.5)
    server.resume()
    wait_for(lambda: calls(client, "set") >= sets + 2)
    assert not client.exists("N") and not outbox.status.heartbeat_up


def test_a_hang_is_noticed(server, client, new_outbox):
    outbox = new_outbox(server.url, staleness=1000)
    before = outbox.serving()
    client.set("N:k", 1)
    server.pause()
    ticket = outbox.send(("drop", "other"))
    status = outbox.troubled("down", "did not answer")
    assert status.confirmed < ticket and not status.heartbeat_up and status.pumps < before.pumps + 200
    server.resume()
    assert outbox.serving(after=before).confirmed == ticket and not client.exists("N:k")


def test_restart_from_an_old_dump(server, client, outbox):
    client.set("N:k", 1)
    client.save()
    before = outbox.deliver(("drop", "k"))
    server.stop()
    down = outbox.troubled("down", "refused")
    time.sleep(0.5)
    assert outbox.status.generation == down.generation and outbox.status.pumps < down.pumps + 50
    server.start()
    assert outbox.serving(after=before).problem == "" and not client.exists("N:k")


def test_data_that_goes_back_under_a_live_connection(client, outbox):
    before, old_lease = outbox.status, client.get("N:\0owner")
    wait_for(lambda: client.get("N:\0owner") != old_lease)
    client.mset({"N:\0owner": old_lease, "N:k": 1})
    outbox.serving(after=before)
    assert not client.exists("N:k")


def test_flushall(client, outbox):
    before = outbox.status
    client.flushall()
    outbox.serving(after=before)
    assert client.exists("N")


def test_a_full_redis_still_drops(client, outbox):
    client.mset({"N:a": 1, "N:b": 1, "N:c": 1})
    before = outbox.status
    client.config_set("maxmemory", 1)
    outbox.troubled("ready", "OOM")
    assert outbox.deliver(("drop", "a"), ("put", "b", 2)).heartbeat_up
    assert client.mget("N:a", "N:b", "N:c") == [None, None, b"1"]
    outbox.deliver(("flush",))
    client.config_set("maxmemory", 0)
    assert outbox.wait(lambda s: not s.problem).generation == before.generation


def test_a_failed_unlink_keeps_the_heartbeat_away(client, outbox):
    client.set("N:k", 1)
    client.execute_command("ACL", "SETUSER", "default", "-unlink")
    ticket = outbox.send(("drop", "k"))
    before = outbox.wait(lambda s: s.state == "down")
    expiry = client.execute_command("PEXPIRETIME", "N")
    time.sleep(0.7)
    assert client.execute_command("PEXPIRETIME", "N") in (expiry, -2) and outbox.status.confirmed < ticket
    assert outbox.status.pumps < before.pumps + 200
    client.execute_command("ACL", "SETUSER", "default", "+unlink")
    assert outbox.serving().confirmed == ticket and not client.exists("N:k")


def test_becoming_a_replica(cleanup, client, outbox):
    before = outbox.status
    client.execute_command("REPLICAOF", "127.0.0.1", cleanup.enter_context(Redis()).port)
    outbox.troubled("down", "READONLY")
    client.execute_command("REPLICAOF", "NO", "ONE")
    outbox.serving(after=before)


def test_passwords(cleanup, server, new_outbox):
    guarded = cleanup.enter_context(Redis(password="right/@", socket=True))
    outbox = new_outbox(f"unix://:s3cret@{guarded.socket}")
    outbox.troubled("down", "WRONGPASS")
    time.sleep(0.3)
    assert len([problem for problem in outbox.ask("problems") if problem]) == 1
    outbox.configure(url=f"unix://{guarded.socket}")
    outbox.troubled("down", "NOAUTH")
    outbox.configure(url=f"redis://:s3cret@127.0.0.1:{server.port}")
    outbox.troubled("down", "no password set")
    outbox.configure(url=guarded.url + "?db=99")
    outbox.troubled("down", "out of range")
    outbox.configure(url=guarded.url + "?db=3")
    outbox.serving()
    assert guarded.client(db=3).exists("N") and guarded.client().dbsize() == 0
    assert not any("s3cret" in problem for problem in outbox.ask("problems"))


def test_host_names_and_ipv6(cleanup, server, new_outbox):
    new_outbox(f"redis://localhost:{server.port}").serving()
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("there is no IPv6 loopback")
    new_outbox(f"redis://[::1]:{cleanup.enter_context(Redis('--bind', '::1')).port}").serving()


@pytest.mark.parametrize("answer, problem", [(b"HTTP/1.1 400\r\n", "protocol"), (b"+OK\r\n", "no time")])
def test_a_peer_that_is_no_redis(new_outbox, answer, problem):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        outbox = new_outbox("redis://%s:%d" % listener.getsockname())
        with listener.accept()[0] as peer:
            peer.recv(100)
            peer.sendall(answer)
            outbox.troubled("down", problem)


def test_a_backlog_past_its_bound_becomes_a_flush(server, client, outbox):
    before = outbox.status
    client.set("N:k", 1)
    server.pause()
    for _ in range(8):
        ticket = outbox.send(*[("drop", "x" * 4000)] * 1000)
        assert outbox.status.memory < 20 << 20
    server.resume()
    assert outbox.serving(after=before).confirmed == ticket and not client.exists("N:k")


def test_a_new_url_or_namespace(cleanup, client, outbox):
    before, other = outbox.status, cleanup.enter_context(Redis())
    other.client().set("M:k", 1)
    outbox.configure(url=other.url, namespace="M")
    outbox.serving(after=before)
    assert client.keys() == [] and sorted(other.client().keys()) == [b"M", b"M:\0owner"]
    outbox.configure(url="nonsense")
    outbox.troubled("down", "malformed")
    assert other.client().keys() == []


@pytest.mark.parametrize("flush", [0, 1])
@pytest.mark.parametrize("disconnected", [False, True])
def test_farewell(client, outbox, flush, disconnected):
    client.set("N:k", 1)
    outbox.order("step")
    if disconnected:
        client.client_kill_filter(_type="normal", skipme=True)
    channel = Subscriber(client)
    outbox.order("farewell", flush, 30_000)
    assert client.keys() == ([] if flush else [b"N:k"])
    assert not flush or channel.next("flush")


def test_farewell_gives_up_on_a_hung_redis(server, outbox):
    server.pause()
    assert outbox.order("farewell", 1, 100).state == "down"
