"""One lazy queryset for each shape of read. The pages and the benchmark both use them."""

from datetime import datetime

from django.db.models import QuerySet

from .models import Comment, Post


def post(post_id: int) -> QuerySet:
    """A point read."""
    return Post.objects.filter(pk=post_id)


def posts_between(start: datetime, end: datetime) -> QuerySet:
    """A range."""
    return Post.objects.filter(published__gte=start, published__lt=end).order_by("published", "pk")


def comments_on(post_id: int) -> QuerySet:
    """To be counted."""
    return Comment.objects.filter(post_id=post_id)


def latest_in(category_id: int, count: int = 5) -> QuerySet:
    """A top-K."""
    return Post.objects.filter(category_id=category_id).order_by("-published", "-pk")[:count]


def discussion(post_id: int) -> QuerySet:
    """A join."""
    return comments_on(post_id).select_related("author").order_by("pk")
