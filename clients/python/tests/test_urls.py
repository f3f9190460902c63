"""Redis URLs."""

import pytest

from cachematic import ConfigurationError
from cachematic.store.url import parse


@pytest.mark.parametrize("url, expected", [
    ("redis://host", ("single", False, (("host", 6379),), 0)),
    ("rediss://[::1]:7000/3", ("single", True, (("::1", 7000),), 3)),
    ("unix:///run/a%20b.sock?db=2", ("unix", False, (("/run/a b.sock", 0),), 2)),
    ("redis+unix://:pw@/run/r.sock", ("unix", False, (("/run/r.sock", 0),), 0)),
    ("rediss+cluster://a:1,b", ("cluster", True, (("a", 1), ("b", 6379)), 0)),
    ("redis+sentinel://a,b:2/main/4", ("sentinel", False, (("a", 26379), ("b", 2)), 4)),
])
def test_urls(url, expected):
    parsed = parse(url)
    assert (parsed.kind, parsed.tls, parsed.addresses, parsed.db) == expected


@pytest.mark.parametrize("url", [
    "http://:hunter2@a", "redis://:hunter2@", "redis://:hunter2/x@a", "redis://:hunter2@a:99999", "redis://a,b",
    "redis://a/x", "redis://:hunter2?x@a", "redis+cluster://a/1", "redis+sentinel://a", "unix://a", None,
])
def test_a_bad_url_is_refused_without_showing_its_password(url):
    with pytest.raises(ConfigurationError, match="the Redis URL") as caught:
        parse(url)
    assert "hunter2" not in str(caught.value)
