"""The example blog, against the alternatives.

The blog of `examples/blog` through Django, with 2,000 posts and 8,000 comments. A page is one point, range, count,
top-K or join read. One operation in twenty is a write, by `save()` or by `update()`. The method and the peers are those
of [YCSB](#ycsb-and-a-tpc-c-like-mix-against-the-alternatives), with two more that cache querysets in Redis:
django-cacheops, for which `update()` becomes its own `invalidated_update()`, and django-cachalot. The others that use
Redis cache the page's data.
"""

from .. import Report, at_least
from ..contest.blog import Blog
from ..contest.compare import Entry, compare
from ..contest.ours import CachematicInDjango
from ..contest.peers import Cachalot, Cacheops


def run(report: Report) -> None:
    more_peers = {"django-cacheops": Cacheops, "django-cachalot": Cachalot}
    compare(report, [Entry(Blog(), 6000, 400, more_peers, CachematicInDjango, at_least(1))])
