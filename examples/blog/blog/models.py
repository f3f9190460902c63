from django.db import models


class Author(models.Model):
    name = models.CharField(max_length=80)
    bio = models.TextField(blank=True)


class Category(models.Model):
    name = models.CharField(max_length=40, unique=True)


class Post(models.Model):
    author = models.ForeignKey(Author, models.CASCADE, related_name="posts")
    category = models.ForeignKey(Category, models.CASCADE, related_name="posts")
    title = models.CharField(max_length=200)
    body = models.TextField()
    published = models.DateTimeField(db_index=True)
    likes = models.PositiveIntegerField(default=0)

    class Meta:
        indexes = [models.Index(fields=["category", "-published"], name="post_latest_in_category")]


class Comment(models.Model):
    post = models.ForeignKey(Post, models.CASCADE, related_name="comments")
    author = models.ForeignKey(Author, models.CASCADE, related_name="comments")
    text = models.TextField()
