"""The Django app, on the models of the example blog."""

import asyncio
import contextlib
import io
import sys

import django
import pytest
from asgiref.sync import ThreadSensitiveContext, async_to_sync, sync_to_async
from django.conf import settings
from django.core import checks
from django.core.management import call_command
from django.db import DataError, connection, connections, transaction
from django.db.models import BinaryField, Count, F, JSONField, Prefetch, Value
from django.db.models.functions import Cast, Now
from django.http import HttpResponse, StreamingHttpResponse
from django.middleware.csrf import get_token
from django.template import engines
from django.template.response import TemplateResponse
from django.test import Client, override_settings
from django.test.utils import CaptureQueriesContext
from django.urls import path
from django.utils.decorators import method_decorator
from django.views import View
from django.views.decorators.clickjacking import xframe_options_exempt

from cachematic.database.scope import Server
from cachematic.django import cache, cached, cached_view, conf
from harness import ROOT, wait_for
from support import traced, warnings

sys.path.append(str(ROOT / "examples/blog"))
urlpatterns = []


@pytest.fixture(scope="module", autouse=True)
def project(servers):
    global Author, Comment, Post
    postgres = servers.postgres
    database = {"ENGINE": "django.db.backends.postgresql", "NAME": "app", "USER": "postgres",
                "HOST": postgres.host, "PORT": postgres.port}
    settings.configure(
        INSTALLED_APPS=["cachematic.django", "django.contrib.auth", "django.contrib.contenttypes",
                        "django.contrib.sessions", "blog"],
        MIDDLEWARE=["cachematic.django.middleware.CachematicMiddleware",
                    "django.contrib.sessions.middleware.SessionMiddleware",
                    "django.contrib.auth.middleware.AuthenticationMiddleware"],
        CACHEMATIC={"REDIS_URL": servers.redis.url, "TIMEOUT": 20, "LEASE": 60, "REPORT_INTERVAL": None,
                    "OBSERVE": {"include": "blog.reads"}},
        DATABASES={"default": database, "other": dict(database)}, SECRET_KEY="test", USE_TZ=True, TIME_ZONE="UTC",
        TEMPLATES=[{"BACKEND": "django.template.backends.django.DjangoTemplates"}], ALLOWED_HOSTS=["testserver"],
        ROOT_URLCONF=__name__, DEFAULT_AUTO_FIELD="django.db.models.AutoField")
    django.setup()
    call_command("migrate", verbosity=0)
    from blog.models import Author, Comment, Post
    yield
    cache.close()
    connections.close_all()


@pytest.fixture(autouse=True)
def rows(stack):
    stack.write("""
        DELETE FROM blog_comment; DELETE FROM blog_post; DELETE FROM blog_author; DELETE FROM blog_category;
        INSERT INTO blog_author VALUES (1, 'first', ''), (2, 'second', '');
        INSERT INTO blog_category VALUES (1, 'news');
        INSERT INTO blog_post (id, title, body, published, likes, author_id, category_id)
        VALUES (1, 'one', '', now(), 0, 1, 1), (2, 'two', '', now(), 0, 2, 1);
        INSERT INTO blog_comment (id, text, author_id, post_id) VALUES (101, 'a', 2, 1), (102, 'b', 2, 1)""")
    assert cache.sync(30)


@pytest.fixture(params=["direct", "pgbouncer"])
def either_way(request):
    if request.param == "direct":
        yield
        return
    direct = dict(connection.settings_dict)
    port = request.getfixturevalue("pgbouncer").split()[1].removeprefix("port=")
    connection.close()
    connection.settings_dict.update(HOST="127.0.0.1", PORT=port)
    yield
    connection.close()
    connection.settings_dict.update(direct)
    cache._engine.server = Server(5)


def configured(**options):
    return override_settings(CACHEMATIC=settings.CACHEMATIC | options)


def queries(function):
    with CaptureQueriesContext(connection) as captured:
        function()
    return len(captured)


def title_of(post):
    return Post.objects.get(pk=post).title


def test_every_kind_of_write_shows_in_the_next_call(either_way):
    @cached(name="summary")
    def summary():
        with transaction.atomic():
            return list(Post.objects.annotate(n=Count("comments")).order_by("pk").values_list("author__name", "n"))

    def raw():
        with connection.cursor() as cursor:
            cursor.execute("DELETE FROM blog_comment WHERE id = 101")

    for write in [Author(1, "saved").save, lambda: Author.objects.update(name="updated"), raw,
                  Author.objects.filter(pk=2).delete]:
        before = summary()
        assert traced(summary) == (before, "hit")
        write()
        assert before != summary() == summary.uncached()


def test_a_hit_opens_no_connection():
    title = cached(title_of)
    title(1)
    connection.close()
    assert traced(title, 1) == ("one", "hit")
    assert connection.connection is None


def test_transactions(either_way):
    title = cached(title_of)
    title(1)
    with contextlib.suppress(KeyError), transaction.atomic():
        assert [traced(title, 2), traced(title, 1)] == [("two", "miss"), ("one", "hit")]
        Post.objects.update(title="mine")
        assert traced(title, 1) == ("mine", "bypass")
        raise KeyError
    assert traced(title, 1) == ("one", "hit")
    with transaction.atomic(), connection.cursor() as cursor:
        cursor.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
        assert traced(title, 1) == ("one", "bypass")


def test_a_rollback_to_a_savepoint_from_before_the_scope():
    with transaction.atomic():
        savepoint = transaction.savepoint()
        undoing = cached(name="undoing")(lambda: transaction.savepoint_rollback(savepoint) or title_of(1))
        assert (traced(undoing), title_of(2)) == (("one", "refused"), "two")


def test_a_stored_procedure_counts_as_a_write(stack):
    stack.write("CREATE FUNCTION retitle() RETURNS void LANGUAGE sql AS $$UPDATE blog_post SET title = 'mine'$$")
    title = cached(title_of)
    title(1)
    with transaction.atomic(), connection.cursor() as cursor:
        title_of(2)
        assert traced(title, 1) == ("one", "hit")
        cursor.callproc("retitle")
        assert traced(title, 1) == ("mine", "bypass")


def test_a_failure_leaves_the_connection_as_it_was(either_way):
    broken = cached(name="broken")(lambda: list(Post.objects.annotate(x=F("likes") / 0)))
    with pytest.raises(DataError):
        broken()
    with pytest.raises(Post.DoesNotExist):
        cached(title_of)(9)
    assert connection.get_autocommit() and connection.connection.autocommit and not connection.in_atomic_block
    assert traced(cached(title_of), 1) == ("one", "miss")


def test_lazy_querysets_and_relations_in_a_result(stack):
    posts = cached(name="posts")(lambda: {"all": Post.objects.order_by("pk")})
    posts()
    assert queries(lambda: list(posts()["all"])) == 0
    stack.write("UPDATE blog_author SET name = 'renamed'")
    assert posts()["all"][0].author.name == "renamed"
    stack.write("UPDATE blog_post SET title = 'new'")
    assert posts()["all"][0].title == "new"


@pytest.mark.parametrize("key", [None, "byline:{post.pk}"])
def test_an_instance_loaded_earlier(stack, key):
    byline = cached(name="byline", key=key)(lambda post: f"{post.title} by {post.author.name}")
    post = Post.objects.get(pk=1)
    assert [traced(byline, post), traced(byline, post)] == [("one by first", "miss"), ("one by first", "hit")]

    old = Post.objects.select_related("author").get(pk=1)
    stack.write("UPDATE blog_post SET title = 'new'; UPDATE blog_author SET name = 'renamed'")
    assert byline(old) == ("new by renamed" if key else "one by first")
    assert byline(Post.objects.select_related("author").get(pk=1)) == "new by renamed"
    assert byline(Post.objects.get(pk=1)) == "new by renamed"


def test_an_instance_that_is_a_key_of_a_dict_is_loaded_anew(stack):
    basket = cached(key="basket")(lambda counts: [f"{count} of {post.title}" for post, count in counts.items()])
    counts = {Post.objects.get(pk=1): 2}
    assert basket(counts) == ["2 of one"]
    stack.write("UPDATE blog_post SET title = 'new'")
    assert basket(counts) == ["2 of new"]


def test_what_an_instance_has_prefetched_is_in_its_key():
    texts = cached(name="texts")(lambda post: sorted(comment.text for comment in post.comments.all()))
    some = Prefetch("comments", Comment.objects.filter(text="a"))
    assert texts(Post.objects.prefetch_related(some).get(pk=1)) == ["a"]
    assert texts(Post.objects.prefetch_related("comments").get(pk=1)) == ["a", "b"]


def test_an_instance_of_another_database_has_another_key():
    author = cached(name="author")(lambda post: post.author._state.db)
    assert [author(Post.objects.using(alias).get(pk=1)) for alias in ("default", "other")] == ["default", "other"]


def test_a_queryset_that_is_an_argument_is_read_anew(stack):
    lines = cached(key="lines")(lambda comments: [f"{each.text} on {each.post.title}" for each in comments])
    comments = Post.objects.get(pk=1).comments.order_by("pk")[:1]
    assert len(comments) == 1 and lines(comments) == ["a on one"]
    stack.write("UPDATE blog_comment SET text = 'new'")
    assert lines(comments) == ["new on one"]
    stack.write("UPDATE blog_post SET title = 'this'")
    assert lines(comments) == ["new on this"]


def test_another_alias_is_a_second_connection(caplog):
    other = cached(name="other")(lambda: Post.objects.using("other").count())
    assert traced(other) == (2, "refused")
    assert ["second connection" in warning for warning in warnings(caplog)] == [True]


def test_an_async_function(stack):
    @cached
    async def title(post):
        return await sync_to_async(title_of)(post)

    async def main():
        with cache.trace() as events:
            values = [await title(1), await title(1)]
            stack.write("UPDATE blog_post SET title = 'new'")
            values.append(await title(1))
        await sync_to_async(connections.close_all)()
        return values, [event.outcome for event in events]

    assert asyncio.run(main()) == (["one", "one", "new"], ["miss", "hit", "miss"])


@pytest.mark.parametrize("server", ["none", "asgi", "wsgi"])
def test_an_async_function_that_starts_tasks(stack, server):
    left = []

    @cached(key="inner:{post}")
    async def inner(post):
        return await asyncio.wait_for(sync_to_async(title_of)(post), 10)

    async def later(ended):
        await ended.wait()
        return await sync_to_async(title_of)(1)

    @cached(key="outer")
    async def outer(ended):
        left.append(asyncio.create_task(later(ended)))
        return await asyncio.wait_for(asyncio.gather(inner(1), sync_to_async(title_of)(2)), 10)

    async def main():
        async with ThreadSensitiveContext() if server == "asgi" else contextlib.nullcontext():
            ended = asyncio.Event()
            values = [await outer(ended), await outer(ended)]
            stack.write("UPDATE blog_post SET title = 'new' WHERE id = 2")
            values.append(await outer(ended))
            ended.set()
            values.append(await asyncio.gather(*left))
            await sync_to_async(connections.close_all)()
            return values

    values = async_to_sync(main)() if server == "wsgi" else asyncio.run(main())
    assert values == [["one", "two"], ["one", "two"], ["one", "new"], ["one", "one"]]


def test_a_hot_entry_is_recomputed_on_a_connection_of_its_own(stack):
    title = cached(key="hot:{post}", refresh=True)(title_of)
    title(1), title(1), title(1)
    wait_for(cache._engine.subscription.trusted, "the subscription")
    stack.write("UPDATE blog_post SET title = 'new'")
    wait_for(lambda: cache.get("hot:1") == "new", "the new value")


def test_observing_leaves_a_lazy_queryset_lazy():
    from blog import reads
    with cache.trace() as events:
        assert queries(lambda: reads.post(1)) == 0
    assert [event.key for event in events] == ["blog.reads.post:1"]


def tenant():
    return "acme"


def test_vary_by_a_dotted_path():
    with configured(VARY=f"{__name__}.tenant"), conf._build.__wrapped__() as varied:
        assert varied.cached(title_of).key(1) == "test_django.title_of:1|'acme'"


def test_cache_on_a_queryset(stack, either_way):
    reads = [
        lambda: [post.author.name for post in Post.objects.select_related("author").cache().order_by("pk")],
        lambda: Post.objects.cache().get(pk=1).title,
        lambda: Post.objects.cache().filter(title="one").count(),
        lambda: Post.objects.cache().filter(title="one").exists(),
        lambda: Post.objects.cache().filter(title="one").values("title").distinct().count(),
        lambda: len(Post.objects.cache().prefetch_related(
            Prefetch("comments", Comment.objects.cache())).get(pk=1).comments.all()),
        lambda: Post(pk=1).comments.cache().aggregate(n=Count("pk")),
        lambda: list(Post.objects.cache().order_by("pk").values_list(
            "title", Cast(Value({"a": 1}, JSONField()), JSONField()), Value(b"\0", BinaryField())))[0][:2],
    ]
    before = [read() for read in reads]
    assert before == [["first", "second"], "one", 1, True, 1, 2, {"n": 2}, ("one", {"a": 1})]
    assert queries(lambda: [read() for read in reads]) == 0
    stack.write("UPDATE blog_post SET title = 'new', author_id = 2; DELETE FROM blog_comment")
    assert [read() for read in reads] == [["second"] * 2, "new", 0, False, 0, 0, {"n": 0}, ("new", {"a": 1})]


def test_a_queryset_does_not_get_the_entry_of_a_longer_ttl():
    clock = Post.objects.annotate(now=Now()).values_list("now", flat=True)
    first = clock.cache(ttl=3600).get(pk=1)
    assert first == clock.cache(ttl=3600).get(pk=1) < clock.cache(ttl=1).get(pk=1) < clock.cache().get(pk=1)


def test_the_reads_on_which_django_decides_a_write_are_not_cached():
    from django.contrib.auth.models import Group, User
    user, group = User.objects.create(username="member"), Group.objects.create(name="group")
    post = Post.objects.get(pk=1)
    with configured(MODELS="*"), cache.trace() as events:
        Author.objects.get_or_create(name="first")
        user.groups.set([group])
        group.user_set.set([])
        post.comments.set([])
        post.refresh_from_db()
        Group(name="another").validate_unique()
        Post.objects.filter(title="two").cache().delete()
        user.delete()
        assert events == []
        assert Post.objects.count() == 1 and len(events) == 1
    assert group.user_set.set.alters_data


def test_querysets_that_are_never_cached():
    marked = Post.objects.cache()
    assert list(marked.filter(pk__in=[])) == []
    for _ in range(2):
        assert queries(lambda: list(marked.iterator())) == queries(marked.explain) == 1
        assert queries(lambda: list(marked.nocache())) == queries(lambda: marked.update(likes=1)) == 1
        with transaction.atomic():
            assert queries(lambda: list(marked.select_for_update())) == 1


@pytest.mark.parametrize("models, excluded, again", [
    (["blog.Post"], [], [0, 1]), (["blog.*"], [], [0, 0]), ("*", ["blog.post"], [1, 0]), ([], [], [1, 1])])
def test_the_setting_caches_unchanged_queries(models, excluded, again):
    with configured(MODELS=models, EXCLUDE_MODELS=excluded):
        reads = [lambda: title_of(1), Author.objects.count]
        assert [queries(read) for read in reads] == [1, 1]
        assert [queries(read) for read in reads] == again
        assert queries(lambda: Post.objects.nocache().get(pk=1)) == 1
        Post.objects.update(title="new")
        assert title_of(1) == "new"


def serving(view):
    urlpatterns[:] = [path("", view)]
    django.urls.clear_url_caches()
    return Client()


def status(response):
    return response["Cache-Status"].removeprefix("cachematic; ")


def test_a_view_and_the_middleware(redis):
    @cached_view
    def view(request):
        if request.method == "POST":
            return HttpResponse(Post.objects.update(title=request.POST["title"]))
        template = engines["django"].from_string("{{ posts.0.title }}")
        return TemplateResponse(request, template, {"posts": Post.objects.order_by("pk")}, content_type="text/plain")

    client = serving(view)
    assert [status(client.get(url)) for url in ("/", "/", "/?page=2")] == ["fwd=miss", "hit", "fwd=miss"]
    for number in range(5):
        client.get("/")
        client.post("/", {"title": number})
        assert not redis.keys("cachematic:app:test_django*")  # So any process would see the write.
        client.get("/")
        response = client.get("/")
        assert (response.content, response["Content-Type"], status(response)) == (
            b"%d" % number, "text/plain", "hit")


def test_an_async_view():
    @cached_view
    async def view(request):
        return HttpResponse(await sync_to_async(title_of)(1))

    client = serving(view)
    assert [status(client.get("/")) for _ in range(2)] == ["fwd=miss", "hit"]
    Post.objects.update(title="new")
    assert client.get("/").content == b"new"


def test_a_method_of_a_view():
    class Page(View):
        @method_decorator(cached_view)
        def get(self, request):
            return HttpResponse(title_of(1))

    client = serving(Page.as_view())
    assert [status(client.get("/")) for _ in range(2)] == ["fwd=miss", "hit"]


def test_a_response_keeps_its_marks_for_the_middleware():
    view = xframe_options_exempt(lambda request: HttpResponse("é", "text/plain", reason="Fine", charset="latin-1"))
    with override_settings(MIDDLEWARE=["django.middleware.clickjacking.XFrameOptionsMiddleware"]):
        client = serving(cached_view(view))
        for outcome in ("fwd=miss", "hit"):
            response = client.get("/")
            assert (status(response), response.get("X-Frame-Options"), response.reason_phrase, response.charset) == (
                outcome, None, "Fine", "latin-1")


def with_cookie(request):
    response = HttpResponse()
    response.set_cookie("a", "b")
    return response


@pytest.mark.parametrize("view, reason", [
    (lambda request: HttpResponse(str(request.user)), "request.user"),
    (lambda request: HttpResponse(request.session.get("cart", "")), "request.session"),
    (lambda request: HttpResponse(request.COOKIES.get("theme", "")), "request.COOKIES"),
    (lambda request: HttpResponse(get_token(request)), "CSRF token"),
    (lambda request: HttpResponse(headers={"Vary": "User-Agent"}), "varies by user-agent"),
    (lambda request: HttpResponse(headers={"Vary": "Accept-Language"}), "varies by accept-language"),
    (lambda request: HttpResponse(status=404), "status 404"),
    (lambda request: StreamingHttpResponse(iter("ab")), "stream"),
    (with_cookie, "sets a cookie"),
])
def test_a_response_that_is_not_for_everyone_is_refused(caplog, view, reason):
    client = serving(cached_view(view))
    assert [status(client.get("/")) for _ in range(2)] == ["fwd=bypass"] * 2
    assert [reason in warning for warning in warnings(caplog)] == [True]


def test_a_request_whose_user_is_a_property_needs_per_user():
    class Wrapper:  # Like Django REST framework's.
        user = property(lambda self: self._request.user)

        def __init__(self, request):
            self._request = request

        def __getattr__(self, name):
            return getattr(self._request, name)

    for per_user, outcomes in [(False, ["fwd=bypass"] * 2), (True, ["fwd=miss", "hit"])]:
        view = cached_view(lambda request: HttpResponse(str(request.user)), per_user=per_user)
        client = serving(lambda request: view(Wrapper(request)))
        assert [status(client.get("/")) for _ in range(2)] == outcomes


def test_a_view_for_each_user_and_header():
    from django.contrib.auth.models import User
    view = cached_view(lambda request: HttpResponse(f"{request.user} {request.headers.get('X-Shop')}"),
                       per_user=True, headers=["X-Shop"])
    client = serving(view)
    for name in ("a", "b"):
        client.force_login(User.objects.create(username=name))
        for shop in "12":
            responses = [client.get("/", HTTP_X_SHOP=shop) for _ in range(2)]
            assert [(response.content.decode(), status(response)) for response in responses] == [
                (f"{name} {shop}", "fwd=miss"), (f"{name} {shop}", "hit")]
    assert "Cache-Status" not in client.get("/", HTTP_AUTHORIZATION="Token x")


def test_a_maintained_result_is_declared_outside_the_callers_transaction():
    titles = cache.maintained("django:{}", "SELECT title FROM blog_post WHERE author_id = $1::int")
    with contextlib.suppress(KeyError), transaction.atomic():
        assert titles(1) == [{"title": "one"}]
        raise KeyError
    wait_for(lambda: traced(titles, 1) == ([{"title": "one"}], "hit"), "a hit")
    connection.cursor().execute("SELECT cachematic.unmaintain('django:1')")


def test_a_thread_reports_on_a_connection_of_its_own(stack):
    with configured(REPORT_INTERVAL=0.02), conf._build.__wrapped__() as reporting:
        title = reporting.cached(name="in django")(title_of)
        title(1), title(1)
        wait_for(lambda: stack.value("SELECT hits FROM cachematic.scope_stats WHERE name = 'in django'"), "a report")


def problems(**options):
    return [problem.id for problem in checks.run_checks(**options) if problem.id.startswith("cachematic")]


def test_the_system_checks(stack):
    output = io.StringIO()
    call_command("check", database=["default"], stdout=output)
    assert "no issues" in output.getvalue()
    with configured(MODLES=[], DATABASE="missing", MODELS=["blog.Psot"]), override_settings(MIDDLEWARE=[]):
        assert problems() == ["cachematic.E001", "cachematic.E003", "cachematic.W001", "cachematic.W002"]
    with configured(NAMESPACE="wrong"):
        assert problems(databases=["default"]) == ["cachematic.W005"]
    stack.write("CREATE ROLE ungranted")
    with transaction.atomic():
        connection.cursor().execute("SET LOCAL ROLE ungranted")
        assert problems(databases=["default"]) == ["cachematic.W004"]
    with configured(DATABASE="other"):
        connections["other"].close()
        connections["other"].settings_dict["NAME"] = "postgres"
        assert problems(databases=["other"]) == ["cachematic.W003"]
        connections["other"].close()
        connections["other"].settings_dict["NAME"] = "app"
