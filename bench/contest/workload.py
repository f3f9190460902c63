"""What a workload tells the peers."""

import itertools
import random
from abc import ABC, abstractmethod
from typing import Any, Callable, NamedTuple, Sequence

import psycopg2


class Operation(NamedTuple):
    """A call of the workload's method `name`. A read returns its value, and a write the tags it touched."""

    name: str
    arguments: tuple[Any, ...]
    writes: bool = False

    @property
    def key(self) -> str:
        return ":".join(map(str, (self.name, *self.arguments)))


class Trigger(NamedTuple):
    """After these events, `tags`, an SQL array over the new row, is sent by NOTIFY."""

    table: str
    events: str
    tags: str


class Workload(ABC):
    """A schema, a seeded stream of operations, and what a careful programmer knows about invalidating them.

    That knowledge takes the form of tags: an entry must go when a write touches its key or one of its tags.
    """

    name: str
    tables: dict[str, Sequence[str]]  # What each operation reads, or for a write what it writes.
    triggers: Sequence[Trigger]
    # The `connect` of a client process sets it.
    connection: Any = None

    @abstractmethod
    def load(self) -> None:
        """Creates and fills the tables."""

    @abstractmethod
    def operations(self, count: int) -> list[Operation]:
        ...

    def tags(self, read: Operation, value: Any) -> Sequence[str]:
        return ()

    def connect(self, dsn: str, **settings: Any) -> None:
        self.connection = psycopg2.connect(dsn)
        self.connection.autocommit = True

    def sql(self, query: str, *parameters: Any) -> list[Any]:
        with self.connection.cursor() as cursor:
            cursor.execute(query, parameters or None)
            return list(cursor.fetchall()) if cursor.description else []

    def perform(self, operation: Operation) -> Any:
        return getattr(self, operation.name)(*operation.arguments)


def zipf(pick: random.Random, count: int) -> Callable[[], int]:
    """Draws from range(count) with YCSB's skew of 0.99. The popular numbers are scattered over the range."""
    numbers = pick.sample(range(count), count)
    weights = list(itertools.accumulate(rank ** -0.99 for rank in range(1, count + 1)))
    return lambda: pick.choices(numbers, cum_weights=weights)[0]
