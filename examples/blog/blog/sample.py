"""Sample data, the same for the same arguments."""

import random
from datetime import datetime, timedelta, timezone

from django.db import transaction

from .models import Author, Category, Comment, Post

FIRST_POST = datetime(2024, 1, 1, 9, tzinfo=timezone.utc)
POST_INTERVAL = timedelta(hours=30)

_TOPICS = ["Gardening", "Baking", "Cycling", "Birds", "Pottery", "Chess"]
_TITLES = ["{} for beginners", "A year of {}", "Five mistakes in {}", "{} on a budget", "Notes on {} in winter"]
_SENTENCES = [
    "Start small, and write down what you tried.", "The second attempt went better than the first.",
    "Good tools help less than an early morning does.", "Most of the work is waiting.",
    "Ask someone who has done it for longer.", "The weather had other plans.",
]
_REMARKS = ["This worked for me too.", "How long did it take?", "I would do it the other way round.", "Thank you!"]


@transaction.atomic
def load(authors: int = 8, categories: int = 3, posts: int = 30, comments: int = 90, seed: int = 1) -> None:
    """Fills empty tables. Post n, counted from 0, is published at FIRST_POST + n * POST_INTERVAL."""
    pick = random.Random(seed)
    people = Author.objects.bulk_create(
        Author(name=f"Author {n + 1}", bio=pick.choice(_SENTENCES)) for n in range(authors))
    topics = Category.objects.bulk_create(
        Category(name=_TOPICS[n] if n < len(_TOPICS) else f"Topic {n + 1}") for n in range(categories))

    def post(n: int) -> Post:
        topic = topics[n % categories]
        return Post(author=pick.choice(people), category=topic, published=FIRST_POST + n * POST_INTERVAL,
                    title=_TITLES[n // categories % len(_TITLES)].format(topic.name).capitalize(),
                    body=" ".join(pick.sample(_SENTENCES, 4)), likes=pick.randrange(50))

    written = Post.objects.bulk_create(map(post, range(posts)), batch_size=1000)
    Comment.objects.bulk_create(
        (Comment(post=pick.choice(written), author=pick.choice(people), text=pick.choice(_REMARKS))
         for _ in range(comments)), batch_size=1000)
