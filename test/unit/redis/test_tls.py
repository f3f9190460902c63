"""Certificates, and the rights that the outbox needs."""

import pytest

from topologies import Authority, Server, documented_acl


@pytest.fixture(scope="module")
def authority():
    return Authority()


def trusting(authority):
    return {"ca": authority.file, "cert": authority.member[0], "key": authority.member[1]}


def test_a_good_certificate(cleanup, authority, new_outbox):
    server = cleanup.enter_context(Server(authority=authority))
    for host in ("127.0.0.1", "localhost"):
        outbox = new_outbox(f"rediss://{host}:{server.port}", namespace=host, **trusting(authority))
        outbox.deliver(("put", "large", "x" * 3_000_000), ("put", "k", 1), ("drop", "k"))
        assert server.admin.strlen(f"{host}:large") == 3_000_000 and not server.admin.exists(f"{host}:k")


def test_a_certificate_for_another_host(cleanup, authority, new_outbox):
    server = cleanup.enter_context(Server(authority=authority, certificate=authority.issue("far", "DNS:far.test")))
    outbox = new_outbox(server.url, **trusting(authority))
    outbox.troubled("down", "IP address mismatch")
    outbox.configure(url=f"rediss://localhost:{server.port}")
    outbox.troubled("down", "hostname mismatch")
    assert server.admin.dbsize() == 0
    outbox.configure(verify=0)
    outbox.serving()


def test_each_fault_of_the_settings_is_named(cleanup, authority, new_outbox):
    secure = cleanup.enter_context(Server(authority=authority))
    outbox = new_outbox(secure.url)
    stranger = Authority()
    for changes, problem in [
        ({"ca": ""}, "certificate was refused"),
        ({"ca": stranger.file}, "certificate was refused"),
        ({"ca": authority.file + "-missing"}, 'CA file "' + authority.file + '-missing": No such file'),
        ({"cert": "", "key": ""}, "certificate required"),
        ({"cert": stranger.member[0], "key": stranger.member[1]}, "unknown ca"),
        ({"key": stranger.member[1]}, "key file"),
        ({"cert": ""}, "redis_cert_file is not"),
        ({"url": f"redis://127.0.0.1:{secure.port}"}, "closed"),
    ]:
        outbox.configure(**({"url": secure.url} | trusting(authority) | changes))
        outbox.troubled("down", problem)
    assert secure.admin.dbsize() == 0


def test_the_documented_acl_is_enough_and_has_nothing_to_spare(server, client, new_outbox):
    rule = documented_acl("N")
    outbox = new_outbox("")
    for missing in [word for word in rule if word[0] in "+~&"] + [None]:
        client.flushall()
        client.execute_command("ACL", "DELUSER", "cachematic")
        client.execute_command(*[word for word in rule if word != missing])
        client.execute_command("ACL", "LOG", "RESET")
        outbox.configure(url=f"redis://cachematic:secret@127.0.0.1:{server.port}/1")
        outbox.wait(lambda s: s.state == "down" or s.heartbeat_up)
        outbox.send(("put", "k", 1), ("check", "k"), ("drop", "k"))
        if missing:
            outbox.wait(lambda s: client.acl_log())
            outbox.configure(url="")
            outbox.troubled("down", "malformed")
    outbox.deliver(("drop", "k"))
    outbox.order("farewell", 1, 30_000)
    assert client.acl_log() == [] and server.client(db=1).keys() == []
