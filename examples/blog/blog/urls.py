from django.urls import path

from . import views

urlpatterns = [
    path("", views.front_page, name="front"),
    path("posts/<int:post_id>/", views.post_page, name="post"),
    path("posts/<int:post_id>/like/", views.like, name="like"),
    path("posts/<int:post_id>/comment/", views.comment, name="comment"),
    path("archive/<int:year>/<int:month>/", views.archive_page, name="archive"),
]
