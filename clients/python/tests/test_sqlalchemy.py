"""Sessions and their identity maps."""

import psycopg2
import pytest
import sqlalchemy
from sqlalchemy import orm

from cachematic import register_key
from support import assert_no_scope, traced, warnings

Base = orm.declarative_base()


class Author(Base):
    __tablename__ = "authors"
    id = sqlalchemy.Column(sqlalchemy.Integer, primary_key=True)
    name = sqlalchemy.Column(sqlalchemy.Text)
    posts = orm.relationship("Post", viewonly=True)


class Post(Base):
    __tablename__ = "posts"
    id = sqlalchemy.Column(sqlalchemy.Integer, primary_key=True)
    title = sqlalchemy.Column(sqlalchemy.Text)
    author_id = sqlalchemy.Column(sqlalchemy.ForeignKey("authors.id"))
    author = orm.relationship(Author)


@pytest.fixture
def engine(dsn):
    engine = sqlalchemy.create_engine("postgresql+psycopg2://", creator=lambda: psycopg2.connect(dsn))
    yield engine
    engine.dispose()


@pytest.fixture
def session(engine):
    with orm.Session(engine) as session:
        yield session


@pytest.fixture
def cache(new_cache):
    return new_cache(None, namespace="cachematic:app", secret="s", codec="pickle")


@pytest.fixture
def title(cache):
    return cache.cached(name="title")(lambda session, post: session.get(Post, post).title)


def test_a_hit_takes_no_connection(stack, engine, title):
    for outcome, checked_out in [("miss", 1), ("hit", 0)]:
        with orm.Session(engine) as session:
            assert traced(title, session, 1) == ("one", outcome)
            assert engine.pool.checkedout() == checked_out


def test_the_identity_map_hides_no_read(stack, session, cache, title):
    held = session.get(Post, 1)
    stack.write("UPDATE posts SET title = 'new' WHERE id = 1")
    assert (held.title, traced(title, session, 1)) == ("one", ("new", "miss"))

    @cache.cached
    def outer(session):
        post = session.get(Post, 2)
        return post, title(session, 2)

    outer(session)
    post, text = outer(session)
    assert (post.title, text, orm.object_session(post)) == ("two", "two", None)
    stack.write("UPDATE posts SET title = 'newer'")
    assert (title(session, 1), title(session, 2)) == ("newer", "newer")


def test_an_instance_as_an_argument_is_loaded_again(stack, session, cache, caplog):
    byline = cache.cached(name="byline")(lambda post: f"{post.title} by {post.author.name}")
    post = session.get(Post, 1)
    assert post.author.name == "first"
    assert [traced(byline, post)[1] for _ in range(2)] == ["miss", "hit"]
    stack.write("UPDATE authors SET name = 'renamed'")
    assert traced(byline, post) == ("one by renamed", "miss")

    session.expunge(post)
    assert traced(byline, post) == ("one by renamed", "bypass")
    assert ["not stored in a session" in warning for warning in warnings(caplog)] == [True]


@pytest.mark.parametrize("wrap", [lambda post: {post: 1}, lambda post: [[[[[[post]]]]]]], ids=["dict key", "deep"])
def test_an_instance_is_found_wherever_a_key_can_hold_it(stack, session, new_cache, wrap):
    post = session.get(Post, 1)
    title = new_cache().cached(name="title")(lambda holder: post.title)
    assert [traced(title, wrap(post)) for _ in range(2)] == [("one", "miss"), ("one", "hit")]
    stack.write("UPDATE posts SET title = 'new'")
    assert title(wrap(post)) == "new"


@pytest.mark.parametrize("way", ["method", "registered", "vary"])
def test_an_instance_that_a_key_is_made_from_is_loaded_again(stack, session, new_cache, way):
    class Card:
        post = session.get(Post, 1)

    if way == "registered":
        register_key(Card, lambda card: card.post)
    else:
        Card.__cache_key__ = lambda card: [card.post] if way == "method" else None
    title = new_cache().cached(name="title", vary=[lambda: Card.post] * (way == "vary"))(lambda card: card.post.title)
    assert [traced(title, Card()) for _ in range(2)] == [("one", "miss"), ("one", "hit")]
    stack.write("UPDATE posts SET title = 'new'")
    assert title(Card()) == "new"
    for text in "ab":  # These have no primary key to tell them apart.
        Card.post = Post(title=text)
        assert traced(title, Card()) == (text, "bypass")


def test_an_inner_miss_leaves_what_the_outer_function_loaded(stack, session, cache, title):
    @cache.cached
    def outer(session):
        author = session.query(Author).join(Author.posts).filter(Post.id == 2).options(
            orm.contains_eager(Author.posts).joinedload(Post.author)).one()
        title(session, 2)
        return author

    for outcome in ("miss", "hit"):
        author, was = traced(outer, session)
        assert ([(post.title, post.author.name) for post in author.posts], was) == ([("two", "first")], outcome)
    stack.write("UPDATE posts SET title = 'new' WHERE id = 2")
    assert (outer(session).posts[0].title, title(session, 2)) == ("new", "new")


def test_a_maintained_query_on_a_second_session_is_refused(engine, session, cache):
    titles = cache.maintained("second:{}", "SELECT title FROM posts WHERE id = $1::int")
    with orm.Session(engine) as other:
        assert traced(cache.cached(name="two")(lambda session: titles(other, 1)), session) == (
            [{"title": "one"}], "refused")


def test_a_session_reads_its_own_writes(session, title):
    title(session, 1)
    post = session.get(Post, 1)
    post.title = "mine"
    assert traced(title, session, 1) == ("mine", "bypass")
    session.flush()
    assert traced(title, session, 1) == ("mine", "bypass")
    for number in range(10):
        post.title = str(number)
        session.commit()
        assert title(session, 1) == str(number)
    assert traced(title, session, 1)[1] == "hit"


def test_a_session_in_the_transaction_of_a_connection_reads_its_writes(engine, session, title):
    title(session, 1)
    with engine.connect() as connection, connection.begin() as transaction:
        early, writer, late = (orm.Session(connection) for _ in range(3))
        assert traced(title, early, 1) == ("one", "hit")
        writer.get(Post, 1).title = "mine"
        writer.commit()
        assert [traced(title, each, 1) for each in (early, writer, late)] == [("mine", "bypass")] * 3
        transaction.rollback()


def test_a_rollback_to_a_savepoint_from_before_the_scope(session, cache, title):
    @cache.cached
    def undoing(session):
        session.get_nested_transaction().rollback()
        return session.get(Post, 1).title

    session.connection()
    session.begin_nested()
    assert traced(undoing, session) == ("one", "refused")
    assert traced(title, session, 2) == ("two", "miss")


@pytest.mark.parametrize("ending", ["commit", "rollback", "close"])
def test_a_session_that_gives_its_connection_back_inside_the_scope(engine, session, cache, ending):
    @cache.cached
    def restless(session):
        getattr(session, ending)()
        return session.get(Post, 1).title

    assert traced(restless, session) == ("one", "refused")
    session.close()
    assert_no_scope(engine.raw_connection())


def test_a_second_session_is_refused(engine, session, cache, caplog):
    with orm.Session(engine) as other:
        function = cache.cached(name="two")(lambda session: other.get(Post, 1).title)
        assert traced(function, session) == ("one", "refused")
    assert ["second connection" in warning for warning in warnings(caplog)] == [True]


def test_an_instance_of_another_session_than_the_named_one_is_not_cached(engine, session, cache):
    post = session.get(Post, 1)
    with orm.Session(engine) as other:
        for named, outcome in [(other, "bypass"), (session, "miss")]:
            title = cache.cached(name="title", database=lambda post: named)(lambda post: post.title)
            assert traced(title, post) == ("one", outcome)


@pytest.mark.parametrize("scoped", [False, True])
def test_a_factory_as_the_database(stack, engine, new_cache, scoped):
    maker = orm.sessionmaker(engine)
    cache = new_cache(orm.scoped_session(maker) if scoped else maker)

    @cache.cached
    def title(post):
        with cache.connection() as session:
            return session.get(Post, post).title

    assert [traced(title, 1), traced(title, 1)] == [("one", "miss"), ("one", "hit")]
    stack.write("UPDATE posts SET title = 'new'")
    assert traced(title, 1) == ("new", "miss")
    with cache.connection() as session:
        session.close()
