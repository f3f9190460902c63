"""How the extension reaches Redis: the URL, passwords, TLS and the documented ACL."""

import pytest

from chaos import Workload
from harness import Redis
from support import TABLE, assert_caches, primed, wait_for_detail
from topologies import Authority, Server, documented_acl


def test_tls_with_a_good_and_a_bad_certificate(new_stack):
    authority = Authority()
    server = Server(authority=authority)
    stack = new_stack({"cachematic.max_staleness": "1s", **authority.settings()}, redis=server)
    with Workload(stack) as workload:
        workload.wait_for_hits()
        good = server.admin.config_get("tls-*-file")
        certificate, key = authority.issue("elsewhere", "DNS:elsewhere.test")
        server.run("CONFIG", "SET", "tls-cert-file", certificate, "tls-key-file", key)
        server.admin.client_kill_filter(_type="normal", skipme=True)
        assert "certificate was refused" in wait_for_detail(stack, "mismatch")
        workload.outlast_the_bound()
        server.run("CONFIG", "SET", "tls-cert-file", good["tls-cert-file"], "tls-key-file", good["tls-key-file"])
        workload.wait_for_hits()
    workload.check().require_clean()
    assert stack.postgres.log().count("IP address mismatch") == 1


def test_the_documented_acl(new_stack):
    server = Server().start()
    server.run(*documented_acl("cachematic:app"))
    stack = new_stack({"cachematic.redis_url": server.url.replace("//", "//cachematic:secret@")}, redis=server)
    with Workload(stack) as workload:
        workload.wait_for_hits()
        stack.sql("SELECT cachematic.flush()")
        workload.wait_for_hits()
    workload.check().require_clean()
    assert server.admin.acl_log() == [] and "secret" not in stack.postgres.log()


def test_a_malformed_url_in_the_file_is_logged_and_the_old_one_kept(new_stack):
    stack = new_stack()
    cache = primed(stack)
    stack.postgres.reload({"cachematic.redis_url": f"http://:hunter2@127.0.0.1:{stack.redis.port}"})
    assert 'invalid value for parameter "cachematic.redis_url"' in stack.postgres.log()
    assert "hunter2" not in stack.postgres.log()
    assert cache.holds("k")
    assert_caches(stack)


@pytest.mark.parametrize("socket", [False, True], ids=["tcp", "socket"])
def test_a_password_may_hold_any_character(new_stack, socket):
    stack = new_stack(redis=Redis(socket=socket, password="p@ss/w:rd?%é"))
    stack.sql(TABLE)
    assert_caches(stack)
