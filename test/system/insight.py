"""What the tests of views, statistics, advice, eviction and metrics share."""

import json

from psycopg.rows import dict_row

POSTS = """
    CREATE TABLE post (id int PRIMARY KEY, author int, title text, views int);
    INSERT INTO post SELECT g, g % 10, 'title ' || g, 0 FROM generate_series(1, 100) g;
    CREATE TABLE author (id int PRIMARY KEY, name text);
    INSERT INTO author SELECT g, 'name ' || g FROM generate_series(0, 9) g"""
TITLE = "SELECT title FROM post WHERE id = %s"


def select(cache, query, parameters=None):
    return cache.connection.cursor(row_factory=dict_row).execute(query, parameters).fetchall()


def one(cache, query, parameters=None):
    row, = select(cache, query, parameters)
    return row


def column(cache, query, parameters=None):
    return [row[0] for row in cache.connection.execute(query, parameters)]


def report(cache, *reports):
    cache.connection.execute("SELECT cachematic.report(%s)", [json.dumps(reports)])


def write(cache, statement):
    cache.connection.execute(statement)
    cache.sync()


def has(row, **expected):
    found = {name: row[name] for name in expected}
    assert found == expected, found


def role(database, name, grant):
    """Makes a role unless an earlier test has, and grants it something."""
    if not database.value("SELECT true FROM pg_roles WHERE rolname = %s", [name]):
        database.sql(f"CREATE ROLE {name} LOGIN")
    database.sql(f"GRANT {grant} TO {name}")
    return name
