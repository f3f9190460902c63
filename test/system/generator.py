"""Seeded tables, queries, planner settings and writes.

Every query has one right answer: each limit has a total order, and each group shows a canonical form of its key.
Values come from small sets, so that tests and joins often match and most writes come close to some read.
"""

import random
import re
from typing import NamedTuple

SIZES = {"small": 25, "parted": 45, "large": 170, "keyless": 12}
SWITCHES = ("nestloop", "hashjoin", "mergejoin", "seqscan", "indexscan", "indexonlyscan", "bitmapscan", "sort",
            "incremental_sort", "hashagg", "material", "memoize")
WORDS = ("ab", "AB", "Ab", "abc", "abcdefghij", "b", "B", "é", "É", "a%", "a_c", "zz", "")


class Column(NamedTuple):
    type: str
    values: list
    joins: tuple = ()  # the other columns that it can equal
    canonical: str = "{}"  # the same for values that are equal


SCALARS = {
    "n": Column("int", [str(n) for n in range(12)], ("id", "big", "d")),
    "big": Column("bigint", [str(n) for n in range(-2, 14)], ("id", "n")),
    "d": Column("numeric", ["1", "1.0", "1.00", "2", "2.5", "2.50", "3", "7", "-1", "NaN"], ("n",), "trim_scale({})"),
    "f": Column("float8", ["0", "-0", "1", "1.5", "2", "NaN", "Infinity", "-3"], ("n",), "{} + 0"),
    "s": Column("text", list(WORDS), ("v",)),
    "v": Column('varchar(20) COLLATE "und-x-icu"', list(WORDS), ("s",)),
    "ci": Column("text COLLATE caseless", list(WORDS), (), 'lower({} COLLATE "und-x-icu")'),
    "day": Column("date", [f"2024-03-{n:02}" for n in range(7, 14)], ("at",)),
    "at": Column("timestamptz", [f"2024-03-{n:02} {hour}:00+00" for n in range(8, 13) for hour in ("00", "13")],
                 ("day",)),
    "mood": Column("mood", ["low", "even", "high"]),
}
COLUMNS = {
    **SCALARS,
    "tags": Column("int[]", ["{}", "{1}", "{1,2}", "{2,3,NULL}", "{4,4}", "{{5,1},{3,6}}"]),
    "doc": Column("jsonb", ['{"k": 1}', '{"k": 1.0, "t": ["x"]}', '{"t": ["x", {"y": 2}, "z"]}', '["k", 2]', '"k"',
                            '{"k": {"y": 2}}', "{}"]),
    "body": Column("text", list(WORDS)),
}
ID = Column("int", [str(n) for n in range(30)], ("n", "big"))
NAMES = ", ".join(COLUMNS)


class Query(NamedTuple):
    text: str  # its literals are marked «so»
    ordered: bool

    def plain(self):
        return re.sub("[«»]", "", self.text)

    def prepared(self):
        """The text with parameters, and their values."""
        values = []

        def parameter(match):
            values.append(match[1])
            return f"${len(values)}"

        return re.sub("«(.*?)»", parameter, self.text), values


class Generator:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.pick = self.random.choice
        self.aliases = 0

    def chance(self, probability):
        return self.random.random() < probability

    def schema(self):
        columns = ", ".join(f"{name} {column.type}" for name, column in COLUMNS.items())
        backwards = ", ".join(f"{name} {column.type}" for name, column in reversed(COLUMNS.items()))
        statements = [
            "CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false)",
            "CREATE TYPE mood AS ENUM ('low', 'even', 'high')",
            "CREATE FUNCTION same(anyelement) RETURNS anyelement LANGUAGE plpgsql IMMUTABLE AS 'BEGIN RETURN $1; END'",
            f"CREATE TABLE small (id int PRIMARY KEY, {columns})",
            f"CREATE TABLE large (id int PRIMARY KEY, {columns})",
            f"CREATE TABLE keyless (id int, {columns})",
            f"CREATE TABLE parted (id int PRIMARY KEY, {columns}) PARTITION BY RANGE (id)",
            "CREATE TABLE parted_low PARTITION OF parted FOR VALUES FROM (MINVALUE) TO (8)",
            f"CREATE TABLE parted_middle ({backwards}, id int NOT NULL)",
            "ALTER TABLE parted ATTACH PARTITION parted_middle FOR VALUES FROM (8) TO (20)",
            "CREATE TABLE parted_high PARTITION OF parted FOR VALUES FROM (20) TO (MAXVALUE)",
            "CREATE FUNCTION partners(int) RETURNS bigint LANGUAGE plpgsql STABLE AS"
            " 'BEGIN RETURN (SELECT count(*) FROM small WHERE n = $1); END'",
        ]
        for table, size in SIZES.items():
            statements.append(f"ALTER TABLE {table} ALTER body SET STORAGE EXTERNAL")
            statements += [f"CREATE INDEX ON {table} {self.index()}" for _ in range(5)]
            rows = ", ".join(self.row(n) for n in range(size))
            statements += [f"INSERT INTO {table} (id, {NAMES}) VALUES {rows}", f"ANALYZE {table}"]
        return "; ".join(statements)

    def index(self):
        first, second = self.random.sample([*SCALARS, "n", "big"], 2)
        return self.pick([f"({first})", f"({first}{self.direction()}, id)", f"({first}, {second}{self.direction()})",
                          f"({first}) WHERE n < 6", f"({first}) INCLUDE (id)", "(lower(s))", "USING gin (tags)",
                          "(n, id)"])

    def stored(self, name):
        if self.chance(0.1):
            return "NULL"
        value = f"'{self.pick(COLUMNS[name].values)}'"
        return f"{value} || repeat('-', 2500)" if name == "body" and self.chance(0.4) else value

    def row(self, key):
        return f"({key}, {', '.join(map(self.stored, COLUMNS))})"

    def write(self):
        table = self.pick(list(SIZES))
        key, other = (self.random.randrange(self.pick([15, SIZES[table] + 5])) for _ in range(2))
        changes = ", ".join(f"{name} = {self.stored(name)}"
                            for name in self.random.sample(list(COLUMNS), self.pick([1, 2, 5])))
        absent = f"NOT EXISTS (SELECT FROM {table} WHERE id = {other})"
        replaced = f"DELETE FROM {table} WHERE id = {key}; INSERT INTO {table} (id, {NAMES}) VALUES {self.row(key)}"
        return self.pick([f"UPDATE {table} SET {changes} WHERE id = {key}"] * 4 + [
            f"UPDATE {table} SET {changes} WHERE id BETWEEN {key} AND {key + 2}",
            f"UPDATE {table} SET id = {other} WHERE id = {key} AND {absent}",
            f"DELETE FROM {table} WHERE id = {key}", f"DELETE FROM {table} WHERE id = {key}", replaced, replaced])

    def planner(self):
        settings = [f"enable_{switch} = {self.chance(0.7)}" for switch in SWITCHES]
        settings += [f"enable_partitionwise_{what} = {self.chance(0.2)}" for what in ("join", "aggregate")]
        settings += [f"force_parallel_mode = {self.chance(0.1)}", f"random_page_cost = {self.pick([0.1, 4])}"]
        return "; ".join(f"SET {setting}" for setting in settings)

    def alias(self):
        self.aliases += 1
        return f"t{self.aliases}"

    def scalar(self):
        return self.pick([*SCALARS, "id", "id", "n", "n"])

    def direction(self):
        return self.pick(["", "", " DESC", " NULLS FIRST", " DESC NULLS LAST"])

    def literal(self, name):
        column = COLUMNS.get(name, ID)
        value = "NULL" if self.chance(0.02) else f"'{self.pick(column.values)}'"
        return f"«{value}»::{column.type.split()[0]}"

    def test(self, row, depth=0):
        if depth < 2 and self.chance(0.25):
            return f"({self.test(row, depth + 1)} {self.pick(['AND', 'OR', 'OR', 'AND NOT'])} {self.test(row, 2)})"
        name = self.scalar()
        column, value, other = f"{row}.{name}", self.literal(name), self.literal(name)
        if self.chance(0.7):
            return self.pick([f"{column} = {value}"] * 4 + [
                f"{column} {self.pick(['<', '<=', '>', '>=', '<>'])} {value}", f"{value} > {column}",
                f"{column} BETWEEN {value} AND {other}", f"{column} IN ({value}, {other})", f"{column} IS NULL",
                f"{column} IS NOT DISTINCT FROM {value}", f"coalesce({column}, {value}) = {other}",
                f"({column}, {row}.id) > ({value}, {self.literal('id')})", f"same({column}) = {value}"])
        pattern = self.pick(["ab%", "%b", "%B%", "a_c%", r"a\%", "%cdefghi%", "é%", "_", "%", "zz-%"])
        return self.pick([
            f"{row}.{self.pick(['s', 'v', 'body'])} {self.pick(['LIKE', 'ILIKE'])} «'{pattern}'»::text",
            f"{row}.{self.pick(['s', 'v', 'body'])} {self.pick(['LIKE', '^@', '~'])} {self.literal('s')}",
            f"lower({row}.s) = {self.literal('s')}", f"{row}.n + {row}.big = {self.literal('n')}",
            f"{row}.tags {self.pick(['@>', '&&', '<@', '='])} {self.literal('tags')}",
            f"{self.literal('n')} = ANY ({row}.tags)", f"{row}.doc @> {self.literal('doc')}",
            f"{row}.doc ? «'{self.pick('ktxy')}'»::text", f"{row}.doc ->> 'k' = «'1'»::text",
            f"{row}.at >= {self.literal('day')}", f"{row}.at::date = {self.literal('day')}",
            f"{row}.n = partners({self.literal('n')})",
            f"CASE {row}.mood WHEN 'low' THEN {row}.n ELSE {row}.big END = {self.literal('n')}"])

    def pair(self, left, right):
        """Two columns that can be compared."""
        name = self.scalar()
        return f"{left}.{name}", f"{right}.{self.pick([name, name, *SCALARS.get(name, ID).joins])}"

    def link(self, left, right):
        a, b = self.pair(left, right)
        return self.pick([f"{a} = {b}"] * 6 + [
            f"{a} = {b} AND {self.test(right)}", f"{a} = {b} AND {' = '.join(self.pair(left, right))}",
            f"{a} = same({b})", f"{left}.n + 1 = {right}.id", f"coalesce({left}.n, 3) = coalesce({right}.big, 3)"])

    def correlation(self, left, right):
        a, b = self.pair(left, right)
        return self.link(left, right) if self.chance(0.85) else f"{a} {self.pick('<>')} {b}"

    def limit(self, *rows):
        keys = [f"{self.pick(rows)}.{self.scalar()}{self.direction()}" for _ in range(self.pick([0, 1, 1, 2]))]
        ties = [f"{row}.id{self.pick(['', '', ' DESC'])}" for row in rows]
        return f"ORDER BY {', '.join(keys + ties)} LIMIT {self.pick([1, 2, 4])}{self.pick(['', '', ' OFFSET 2'])}"

    def source(self, alias):
        """Something to select from that has the tables' columns, with a unique id."""
        table, x, y = self.pick(list(SIZES)), self.alias(), self.alias()
        if self.chance(0.7):
            return f"{table} {alias}"
        whole, key = f"{x}.id, " + ", ".join(f"{x}.{name}" for name in COLUMNS), f"{x}.{self.scalar()}"
        other = self.pick(list(SIZES))
        return "({}) {}".format(self.pick([
            f"SELECT * FROM {table} {x} {self.limit(x)}",
            f"SELECT * FROM {table} {x} WHERE {self.test(x)} OFFSET 0",
            f"SELECT * FROM {table} {x} ORDER BY {key}{self.direction()} FETCH FIRST 2 ROWS WITH TIES",
            f"SELECT DISTINCT ON ({key}) * FROM {table} {x} ORDER BY {key}, id{self.direction()}",
            f"SELECT id, {NAMES} FROM (SELECT *, rank() OVER (PARTITION BY {key} ORDER BY id) FROM {table} {x}) {y}"
            " WHERE rank = 2",
            f"SELECT {whole} FROM {table} {x} WHERE id < 9 UNION ALL SELECT {whole} FROM {other} {x} WHERE id >= 9",
            f"WITH once AS MATERIALIZED (SELECT * FROM {table} {x} WHERE {self.test(x)}) TABLE once",
        ]), alias)

    def query(self):
        self.aliases = 0
        shape = self.pick([self.single, self.joined, self.joined, self.joined, self.nested, self.nested, self.grouped,
                           self.combined])
        text = shape()
        return Query(text, bool(re.search(r"ORDER BY [^()]*$", text)))

    def shown(self, row):
        return f"{row}.{self.pick([*COLUMNS, 'id'])}"

    def single(self):
        key = f"x.{self.scalar()}"
        start = f"FROM {self.source('x')} WHERE {self.test('x')}"
        return self.pick([
            f"SELECT {self.shown('x')}, {self.shown('x')} {start}", f"SELECT count(*) {start}", f"SELECT x {start}",
            f"SELECT {self.shown('x')} {start} {self.limit('x')}", f"SELECT {self.shown('x')} {start} ORDER BY id",
            f"SELECT x.id FROM {self.source('x')} {self.limit('x')}", f"SELECT min(x.n), max(x.at) {start}",
            f"SELECT x.id, sum(x.n) OVER (ORDER BY {key}) {start} ORDER BY {key}, x.id LIMIT 3",
            f"SELECT x.id, partners(x.n) {start}"])

    def joined(self):
        kinds = ["JOIN", "JOIN", "JOIN", "LEFT JOIN", "LEFT JOIN", "RIGHT JOIN"]
        rows = ["x", "y", "z"][:self.pick([2, 2, 3])]
        joins = f"{self.source('x')} " + (f"FULL JOIN {self.source('y')} ON x.n = y.{self.pick(['id', 'big'])}"
                                          if self.chance(0.1) else
                                          f"{self.pick(kinds)} {self.source('y')} ON {self.link('x', 'y')}")
        if "z" in rows:
            joins += f" {self.pick(kinds)} {self.source('z')} ON z.id < 12 AND {self.link(self.pick('xy'), 'z')}"
        shown = ", ".join(map(self.shown, rows))
        where = f"WHERE {self.test(self.pick(rows))}"
        return self.pick([f"SELECT {shown} FROM {joins} {where}", f"SELECT count(*), count(y.n) FROM {joins} {where}",
                          f"SELECT {shown} FROM {joins} {self.pick([where, ''])} {self.limit(*rows)}"])

    def nested(self):
        inner = f"FROM {self.source('y')} WHERE {self.correlation('x', 'y')}"
        outer, where, negation = self.source('x'), f"WHERE {self.test('x')}", self.pick(["", "NOT"])
        a, b = self.pair("x", "y")
        tail = self.pick(["", "", self.limit("x")])
        return self.pick([
            f"SELECT x.id FROM {outer} {where} AND {negation} EXISTS (SELECT {inner}) {tail}",
            f"SELECT x.id FROM {outer} WHERE {negation} EXISTS (SELECT {inner} AND {self.test('y')}) {tail}",
            f"SELECT x.id FROM {outer} {where} AND {a} {negation} IN"
            f" (SELECT {b} FROM {self.source('y')} WHERE {self.test('y')}) {tail}",
            f"SELECT x.id, (SELECT {self.shown('y')} {inner} ORDER BY y.{self.scalar()}{self.direction()}, y.id"
            f" LIMIT 1) FROM {outer} {where} {tail}",
            f"SELECT x.id, (SELECT {self.pick(['count(*)', 'max(y.id)', 'min(y.n)'])} {inner}) FROM {outer} {where}",
            f"SELECT x.id, (SELECT count(z.n) FROM {self.source('z')} JOIN {self.source('y')} ON {self.link('z', 'y')}"
            f" WHERE {self.correlation('x', 'y')}) FROM {outer} {where} AND x.id < 8",
            f"SELECT x.id, l.* FROM {outer} {self.pick(['', 'LEFT'])} JOIN LATERAL"
            f" (SELECT {self.shown('y')} {inner} {self.limit('y')}) l ON true {where}",
            f"SELECT x.id, l.* FROM {outer}, LATERAL"
            f" (SELECT y.id, count(*) OVER (ORDER BY y.n) {inner} ORDER BY y.n, y.id LIMIT 2) l {where}",
            f"SELECT x.id FROM {outer} WHERE {a} = (SELECT {b} FROM {self.source('y')} ORDER BY y.id LIMIT 1) {tail}"])

    def grouped(self):
        name = self.scalar()
        canonical = SCALARS.get(name, ID).canonical.format(f"y.{name}")
        start = f"FROM {self.source('y')} WHERE {self.test('y')}"
        grouping = self.pick([f"y.{name}", f"y.{name}, y.mood", f"ROLLUP (y.{name})"])
        return self.pick([
            f"SELECT {canonical}, count(*), sum(y.n) {start} GROUP BY {grouping}",
            f"SELECT {canonical}, sum(y.big) {start} GROUP BY y.{name} ORDER BY y.{name}{self.direction()} LIMIT 2",
            f"SELECT DISTINCT {canonical} {start} ORDER BY 1 LIMIT 3",
            f"SELECT x.id, g.total FROM {self.source('x')} {self.pick(['', 'LEFT'])} JOIN (SELECT y.{name} AS key,"
            f" {self.pick(['count(*)', '0'])} AS total FROM {self.source('y')} GROUP BY {grouping}) g"
            f" ON x.{name} = g.key WHERE {self.test('x')}",
            f"SELECT x.id FROM {self.source('x')} JOIN (SELECT y.mood, count(*) FROM {self.source('y')} GROUP BY 1) g"
            f" ON x.n = g.count WHERE {self.test('x')}"])

    def combined(self):
        names = self.pick([["n"], ["big"], ["s"], ["day"], ["n", "mood"]])
        left, right = (f"SELECT {', '.join(names)} FROM {self.source(row)} WHERE {self.test(row)}" for row in "xy")
        operation = self.pick(["UNION", "INTERSECT", "EXCEPT"]) + self.pick(["", " ALL"])
        step = self.pick(["y.id = walk.n", "y.n = walk.id", "y.id = walk.n + 1"])
        order = f"ORDER BY {', '.join(names)} LIMIT 2"
        return self.pick([
            f"{left} {operation} {right}", f"{left} {operation} {right} {order}",
            f"{left} {operation} SELECT {', '.join(names)} FROM {self.source('y')}",
            f"WITH RECURSIVE walk AS (SELECT id, n FROM {self.source('x')} WHERE id = {self.literal('id')} UNION"
            f" SELECT y.id, y.n FROM walk JOIN {self.source('y')} ON {step}) TABLE walk"])
