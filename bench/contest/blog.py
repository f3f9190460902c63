"""The example blog, through Django. A page is one of its reads, turned into plain data."""

import random
import sys
from datetime import timedelta
from typing import Any, Sequence

import django
from django.conf import settings as django_settings
from django.core.management import call_command
from django.db import connection
from django.db.models import F
from psycopg2.extensions import parse_dsn

from harness import ROOT

from .workload import Operation, Trigger, Workload, zipf

AUTHORS, CATEGORIES, POSTS, COMMENTS = 200, 20, 2000, 8000
WEEK = timedelta(weeks=1)
READS = {"post": 35, "discussion": 25, "comment_count": 15, "latest": 10, "archive": 10}
WRITES = {"comment": 1.5, "edit": 0.75, "publish": 0.5, "like": 1.75, "rename": 0.5}


class Blog(Workload):
    name = "blog"
    tables = {**dict.fromkeys(("post", "latest", "archive", "edit", "publish", "like"), ["post"]),
              "discussion": ["comment", "author"], "comment_count": ["comment"], "comment": ["comment"],
              "rename": ["author"]}
    triggers = [
        Trigger("blog_post", "UPDATE", "ARRAY['post:' || NEW.id]"),
        Trigger("blog_post", "INSERT", """ARRAY['latest:' || NEW.category_id, 'archive:' ||
            floor(extract(epoch FROM NEW.published - (SELECT min(published) FROM blog_post)) / 604800)]"""),
        Trigger("blog_comment", "INSERT", "ARRAY['discussion:' || NEW.post_id, 'comment_count:' || NEW.post_id]"),
        Trigger("blog_author", "UPDATE", "ARRAY['author:' || NEW.id]")]

    def connect(self, dsn: str, **settings: Any) -> None:
        """`settings` are Django's; INSTALLED_APPS is added to."""
        address = parse_dsn(dsn)
        database = {"ENGINE": "django.db.backends.postgresql", "NAME": address["dbname"], "USER": address["user"],
                    "HOST": address["host"], "PORT": address["port"]}
        sys.path.append(str(ROOT / "examples" / "blog"))
        django_settings.configure(
            DATABASES={"default": database}, INSTALLED_APPS=["blog", *settings.pop("INSTALLED_APPS", ())], USE_TZ=True,
            TIME_ZONE="UTC", SECRET_KEY="benchmark", DEFAULT_AUTO_FIELD="django.db.models.BigAutoField", **settings)
        django.setup()
        from blog import models, reads, sample  # Models can be imported only once Django is set up.
        self._models, self._reads, self._sample = models, reads, sample
        self.connection = connection

    def load(self) -> None:
        call_command("migrate", verbosity=0)
        self._sample.load(AUTHORS, CATEGORIES, POSTS, COMMENTS)

    def operations(self, count: int) -> list[Operation]:
        pick = random.Random(1)
        post, author, category, week = (zipf(pick, size) for size in (POSTS, AUTHORS, CATEGORIES, POSTS // 5))

        def operation(number: int, name: str) -> Operation:
            arguments = {"latest": (category() + 1,), "archive": (week(),), "comment": (post() + 1, author() + 1),
                         "edit": (post() + 1, f"Title {number}"), "rename": (author() + 1, f"Name {number}"),
                         "publish": (author() + 1, category() + 1, number)}
            return Operation(name, arguments.get(name, (post() + 1,)), name in WRITES)

        mix = READS | WRITES
        return [operation(*entry) for entry in enumerate(pick.choices(list(mix), list(mix.values()), k=count))]

    def tags(self, read: Operation, value: Any) -> Sequence[str]:
        kind = {"latest": "post", "archive": "post", "discussion": "author"}.get(read.name)
        return [f"{kind}:{row[0]}" for row in value] if kind else ()

    def post(self, post: int) -> Any:
        return self._posts(self._reads.post(post))

    def latest(self, category: int) -> Any:
        return self._posts(self._reads.latest_in(category))

    def archive(self, week: int) -> Any:
        start = self._sample.FIRST_POST + week * WEEK
        return self._posts(self._reads.posts_between(start, start + WEEK))

    def comment_count(self, post: int) -> Any:
        return self._reads.comments_on(post).count()

    def discussion(self, post: int) -> Any:
        return [(comment.author_id, comment.author.name, comment.text) for comment in self._reads.discussion(post)]

    def comment(self, post: int, author: int) -> list[str]:
        self._models.Comment(post_id=post, author_id=author, text="Thank you!").save()
        return [f"discussion:{post}", f"comment_count:{post}"]

    def edit(self, post: int, title: str) -> list[str]:
        edited = self._models.Post.objects.get(pk=post)
        edited.title = title
        edited.save()
        return [f"post:{post}"]

    def publish(self, author: int, category: int, number: int) -> list[str]:
        age = POSTS * self._sample.POST_INTERVAL + timedelta(minutes=number)
        self._models.Post(author_id=author, category_id=category, title=f"Post {number}", body="News.",
                          published=self._sample.FIRST_POST + age).save()
        return [f"latest:{category}", f"archive:{age // WEEK}"]

    def like(self, post: int) -> list[str]:
        self._update(self._models.Post.objects.filter(pk=post), likes=F("likes") + 1)
        return [f"post:{post}"]

    def rename(self, author: int, name: str) -> list[str]:
        self._update(self._models.Author.objects.filter(pk=author), name=name)
        return [f"author:{author}"]

    @staticmethod
    def _posts(posts: Any) -> Any:
        return [(post.pk, post.title, post.body, post.likes) for post in posts]

    @staticmethod
    def _update(rows: Any, **values: Any) -> None:
        # django-cacheops does not see update(), and adds this method to be used in its place.
        getattr(rows, "invalidated_update", rows.update)(**values)
