"""YCSB's core workloads, with its default of 1,000 records of ten 100-byte fields."""

import random
import zlib
from typing import Any, Sequence

from .workload import Operation, Trigger, Workload, zipf

RECORDS = 1000
FIELDS = 10
# The read, the write and the share of writes.
MIXES = {"A": ("read", "update", 0.5), "B": ("read", "update", 0.05), "C": ("read", "update", 0),
         "E": ("scan", "insert", 0.05)}
# A scan is tagged with the stretches of the 32-bit key space that it crossed, of about four records each.
STRETCH_BITS = 24


def key_of(record: int) -> int:
    """Records are stored in hashed order."""
    return zlib.crc32(record.to_bytes(4, "little"))


class Ycsb(Workload):
    tables = dict.fromkeys(("read", "update", "scan", "insert"), ["usertable"])
    triggers = [Trigger("usertable", "UPDATE", "ARRAY['read:' || NEW.key]"),
                Trigger("usertable", "INSERT", f"ARRAY['stretch:' || (NEW.key >> {STRETCH_BITS})]")]

    def __init__(self, mix: str) -> None:
        self.name = f"YCSB {mix}"
        self._mix = MIXES[mix]

    def load(self) -> None:
        self.sql(f"CREATE TABLE usertable (key bigint PRIMARY KEY, {', '.join(f'f{n} text' for n in range(FIELDS))})")
        for record in range(RECORDS):
            self.insert(key_of(record))

    def operations(self, count: int) -> list[Operation]:
        pick = random.Random(1)
        record = zipf(pick, RECORDS)
        read, write, write_share = self._mix

        def operation(number: int) -> Operation:
            name, key = write if pick.random() < write_share else read, key_of(record())
            arguments = {"read": (key,), "scan": (key, pick.randint(1, 100)), "insert": (key_of(RECORDS + number),),
                         "update": (key, pick.randrange(FIELDS), pick.randbytes(50).hex())}
            return Operation(name, arguments[name], name == write)

        return [operation(number) for number in range(count)]

    def tags(self, read: Operation, value: Any) -> Sequence[str]:
        if read.name == "read":
            return ()
        start, length = read.arguments
        end = value[-1][0] if len(value) == length else 2**32 - 1
        return [f"stretch:{n}" for n in range(start >> STRETCH_BITS, (end >> STRETCH_BITS) + 1)]

    def read(self, key: int) -> Any:
        return self.sql("SELECT * FROM usertable WHERE key = %s", key)

    def scan(self, start: int, length: int) -> Any:
        return self.sql("SELECT * FROM usertable WHERE key >= %s ORDER BY key LIMIT %s", start, length)

    def update(self, key: int, field: int, text: str) -> list[str]:
        self.sql(f"UPDATE usertable SET f{field} = %s WHERE key = %s", text, key)
        return [f"read:{key}"]

    def insert(self, key: int) -> list[str]:
        self.sql("INSERT INTO usertable VALUES %s", (key, *(f"{key:099}{n}" for n in range(FIELDS))))
        return [f"stretch:{key >> STRETCH_BITS}"]
