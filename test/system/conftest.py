"""Fixtures for tests on real servers."""

import contextlib

import pytest

from harness import Stack
from insight import POSTS
from outcomes import Site


@pytest.fixture(scope="session")
def shared_stack():
    with Stack() as stack:
        yield stack


@pytest.fixture
def stack(shared_stack):
    """The shared stack, with an empty schema and cache. A test that changes a server takes `new_stack` instead."""
    shared_stack.start().reset()
    with watching_log(shared_stack):
        yield shared_stack
    shared_stack.disconnect()


@pytest.fixture
def cache(stack):
    """A reader on the shared stack."""
    return stack.cache()


@pytest.fixture
def blog(stack):
    """A reader on the shared stack, with the tables of POSTS and no statistics yet."""
    stack.sql(POSTS)
    cache = stack.cache()
    cache.sync()
    cache.connection.execute("SELECT cachematic.reset_statistics()")
    return cache


@pytest.fixture(scope="module")
def site():
    """Servers for one module's tables of cases; see outcomes.py."""
    with Site.serving() as site:
        yield site


@pytest.fixture
def new_stack():
    """Starts private stacks, which end with the test. It takes the arguments of Stack."""
    with contextlib.ExitStack() as cleanup:
        def start(*arguments, **options):
            stack = cleanup.enter_context(Stack(*arguments, **options))
            cleanup.enter_context(watching_log(stack))
            return stack

        yield start


@contextlib.contextmanager
def watching_log(stack):
    """Prints what the server logs, which pytest shows for a failed test, and fails if the server crashed unbidden."""
    mark = len(stack.postgres.log())
    yield
    print(stack.postgres.log()[mark:][-6000:])
    stack.postgres.require_no_crash(mark)
