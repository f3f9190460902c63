"""URLs, names and look-ups: the parts that need no Redis."""

import socket
import threading

import pytest
from redis.crc import key_slot


@pytest.mark.parametrize("url, parts", [
    ("redis://host", ["", "", "0", "", "host:6379"]),
    ("REDIS://host:1/", ["", "", "0", "", "host:1"]),
    ("rediss://u%40:s3cret%2F:@@[::1]:7/15", ["u@", "s3cret/:@", "15", "", "[::1]:7"]),
    ("redis://s3cret@host?db=2", ["s3cret", "", "2", "", "host:6379"]),
    ("unix:///run/a%20b@c.sock", ["", "", "0", "", "/run/a b@c.sock"]),
    ("redis+unix://:s3cret@/s?db=3", ["", "s3cret", "3", "", "/s"]),
    ("redis+cluster://a,b:2", ["", "", "0", "", "a:6379", "b:2"]),
    ("rediss+sentinel://a,b:2/main/4?sentinel_password=s3cret", ["", "", "4", "main", "a:26379", "b:2"]),
])
def test_good_url(driver, url, parts):
    assert driver.ask("url", url) == parts


@pytest.mark.parametrize("url, fault", [
    ("", "must start with"), ("redis", "must start with"), ("http://:s3cret@host", "must start with"),
    ("redis://", "host is missing"), ("redis://:s3cret@:1", "host is missing"), ("redis+cluster://a,", "is missing"),
    ("redis://user:s3cret", "port"), ("redis://host:0", "port"), ("redis://host:65536", "port"),
    ("redis://host:", "port"), ("redis://[::1]1", "port"), ("redis://::1", "brackets"), ("redis://[::1", "IPv6"),
    ("redis://ho st", "host name"), ("redis://host/-1", "database"), ("redis://host/0/1", "database"),
    ("redis://:s3cret%2@host", "percent"), ("redis://:s3cret%zz@host", "percent"),
    ("redis://user:12/s3cret@host", "%2F"), ("redis://user:12?s3cret@host", "%3F"), ("unix://:a/s3cret@/s", "%2F"),
    ("redis://host?password=s3cret", "options"), ("redis://a,b", "Several hosts"),
    ("redis+cluster://a/1", "only database 0"), ("redis+sentinel://a", "service"),
    ("unix://relative", "absolute"), ("unix:///" + "x" * 107, "107"), ("unix:///a%00", "zero"),
    pytest.param("redis://" + "x" * 8192, "8192", id="long"),
])
def test_bad_url_is_explained_without_its_password(driver, url, fault):
    [problem] = driver.ask("url", url)
    assert fault in problem and "s3cret" not in problem


@pytest.mark.parametrize("namespace, slots", [("app", 16384), ("a{b", 16384), ("a{}b", 16384), ("{a}b", 1)])
def test_each_slot_has_the_heartbeat_that_the_manual_gives(driver, namespace, slots):
    names = [name.encode() for name in driver.ask("slot_heartbeats", namespace)]
    assert {key_slot(name) for name in names[:3]} == {key_slot(namespace.encode())}
    expected, tag = {}, 0
    while len(expected) < slots:
        name = b"%s:\0hb:{%d}" % (namespace.encode(), tag)
        expected.setdefault(key_slot(name), name)
        tag += 1
    assert names[3:] == list(expected.values())


@pytest.fixture
def name_server():
    """Knows one name, cache.test, and has only an IPv4 address for it."""
    def answer():
        while (packet := sock.recvfrom(512))[0]:
            query, asker = packet
            known = query[12:-4] == b"\x05cache\x04test\0"
            record = b"\xc0\x0c\0\1\0\1\0\0\0\1\0\4\x7f\0\0\1" if known and query[-4:-2] == b"\0\1" else b""
            header = bytes([0x81, 0x80 if known else 0x83, 0, 1, 0, bool(record), 0, 0, 0, 0])
            sock.sendto(query[:2] + header + query[12:] + record, asker)

    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind(("127.0.0.1", 0))
        thread = threading.Thread(target=answer)
        thread.start()
        yield "%s:%d" % sock.getsockname()
        sock.sendto(b"", sock.getsockname())
        thread.join()


def test_a_look_up_returns_before_its_answer(driver, name_server):
    assert driver.ask("look_up", "cache.test", name_server) == ["1", "", "1"]
    assert driver.ask("look_up", "other.test", name_server) == ["0", "Domain name not found", "1"]
