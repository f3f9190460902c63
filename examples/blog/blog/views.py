"""The pages. No line here invalidates anything."""

from datetime import datetime, timedelta, timezone
from typing import Any

from django.db.models import F
from django.http import Http404, HttpRequest, HttpResponse, HttpResponseBadRequest
from django.shortcuts import get_object_or_404, redirect, render
from django.views.decorators.http import require_POST

from cachematic.django import cached

from . import reads
from .models import Author, Category, Post


@cached
def sections() -> list[tuple[Category, list[Post]]]:
    return [(category, list(reads.latest_in(category.pk).select_related("author").only("title", "author__name")))
            for category in Category.objects.order_by("name")]


@cached
def article(post_id: int) -> Post | None:
    return reads.post(post_id).select_related("author", "category").first()


@cached
def discussion(post_id: int) -> Any:
    return reads.discussion(post_id)  # A lazy queryset is evaluated inside the scope.


def page(request: HttpRequest, template: str, **context: Any) -> HttpResponse:
    calls = request.cachematic
    return render(request, f"blog/{template}.html",
                  {**context, "calls": calls, "hit": all(call.outcome == "hit" for call in calls)})


def front_page(request: HttpRequest) -> HttpResponse:
    return page(request, "front", sections=sections())


def post_page(request: HttpRequest, post_id: int) -> HttpResponse:
    post = article(post_id)
    if post is None:
        raise Http404
    return page(request, "post", post=post, comments=discussion(post_id),
                count=reads.comments_on(post_id).cache().count())


def archive_page(request: HttpRequest, year: int, month: int) -> HttpResponse:
    try:
        start = datetime(year, month, 1, tzinfo=timezone.utc)
        end = (start + timedelta(days=31)).replace(day=1)
    except (ValueError, OverflowError):
        raise Http404 from None
    return page(request, "archive", month=start,
                posts=list(reads.posts_between(start, end).only("title", "published").cache()))


@require_POST
def like(request: HttpRequest, post_id: int) -> HttpResponse:
    reads.post(post_id).update(likes=F("likes") + 1)  # update() sends no signal, and none is needed.
    return redirect("post", post_id)


@require_POST
def comment(request: HttpRequest, post_id: int) -> HttpResponse:
    text = request.POST.get("text", "").strip()
    if not text or "\0" in text:
        return HttpResponseBadRequest("A comment needs some text.")
    guest = Author.objects.filter(name="Guest").first() or Author.objects.create(name="Guest")
    get_object_or_404(Post, pk=post_id).comments.create(author=guest, text=text)
    return redirect("post", post_id)
