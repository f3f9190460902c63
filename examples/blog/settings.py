"""The blog's settings. PGHOST and its kin, and REDIS_URL, say where the servers are."""

import os
import secrets

INSTALLED_APPS = ["cachematic.django", "blog"]
MIDDLEWARE = ["cachematic.django.middleware.CachematicMiddleware", "django.middleware.csrf.CsrfViewMiddleware"]
CACHEMATIC = {"REDIS_URL": os.environ.get("REDIS_URL", "redis://127.0.0.1:6379/0"), "TIMEOUT": 5}

DATABASES = {"default": {"ENGINE": "django.db.backends.postgresql", "NAME": os.environ.get("PGDATABASE", "blog")}}
DEFAULT_AUTO_FIELD = "django.db.models.AutoField"
SECRET_KEY = os.environ.get("SECRET_KEY") or secrets.token_hex()
ALLOWED_HOSTS = ["127.0.0.1", "localhost"]
ROOT_URLCONF = "blog.urls"
TEMPLATES = [{"BACKEND": "django.template.backends.django.DjangoTemplates", "APP_DIRS": True}]
TIME_ZONE = "UTC"
USE_TZ = True
