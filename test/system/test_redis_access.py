"""The TLS settings and the documented ACL, with the whole extension."""

from chaos import Workload
from topologies import Authority, Server, documented_acl, outlast_the_bound, wait_for_detail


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
        outlast_the_bound(workload)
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
