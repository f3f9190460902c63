"""Cache a function with one line. PostgreSQL drops the entry when a commit changes something that it read.

    cache = Cachematic("redis://127.0.0.1:6379/0", "dbname=app")

    @cache.cached
    def title(post_id):
        with cache.connection() as connection:
            return connection.execute("SELECT title FROM posts WHERE id = %s", [post_id]).fetchone()[0]
"""

from .block import ScopeBlock
from .client import Cachematic
from .engine import Event
from .errors import ConfigurationError, Error, UnstableArgument
from .function import CachedFunction
from .keys import register_key
from .maintained import Maintained
from .observe import Observation
from .store.url import Tls

__version__ = "1.0.0"
__all__ = [
    "CachedFunction", "Cachematic", "ConfigurationError", "Error", "Event", "Maintained", "Observation", "ScopeBlock",
    "Tls", "UnstableArgument", "register_key",
]
