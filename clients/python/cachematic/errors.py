"""What the client raises, and how it says the things that it does not raise."""

import logging

log = logging.getLogger("cachematic")

_MAX_TOPICS = 10_000


class Error(Exception):
    """The base of this package's exceptions."""


class ConfigurationError(Error, ValueError):
    """An option or a URL is wrong, or something that a call needs was not given."""


class UnstableArgument(Error, TypeError):
    """An argument cannot be part of a key, as it has no form that is the same in every process."""


class Unavailable(Error):
    """Redis cannot be used at the moment. The function runs instead, so callers never see this."""


class Uncacheable(Error):
    """This call or value must not be cached, for the reason given. It is logged; callers never see it."""


class Warnings:
    """Logs each topic once, so that a fault on a hot path does not fill the log."""

    def __init__(self) -> None:
        self._said: set[str] = set()

    def once(self, message: str, topic: str | None = None) -> None:
        topic = topic or message
        if topic in self._said or len(self._said) >= _MAX_TOPICS:
            log.debug("%s", message)
        else:
            self._said.add(topic)
            log.warning("%s", message)
