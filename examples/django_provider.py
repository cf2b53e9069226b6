"""Usage: django_provider.py PORT SIGNING_KEY [OLDER_KEY...].

django-oauth-toolkit as the provider of openid.sh and mcp-login.sh. Anyone who comes to log in is
alice, and any client may register.
"""

# mypy: disable-error-code="import-untyped"

import sys
from pathlib import Path

import django
from django.conf import settings
from django.contrib.auth import get_user_model, login
from django.core.management import call_command
from django.http import HttpRequest, HttpResponseRedirect
from django.urls import include, path
from django.utils.module_loading import import_string

urlpatterns: list[object] = []


def configure(port: str, signing_key: str, older_keys: list[str]) -> None:
    settings.configure(
        SECRET_KEY="only for this example",
        ALLOWED_HOSTS=["127.0.0.1"],
        ROOT_URLCONF=__name__,
        LOGIN_URL="/login",
        TIME_ZONE="UTC",
        DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": "provider.db"}},
        INSTALLED_APPS=[
            "django.contrib.auth",
            "django.contrib.contenttypes",
            "django.contrib.sessions",
            "oauth2_provider",
        ],
        TEMPLATES=[
            {"BACKEND": "django.template.backends.django.DjangoTemplates", "APP_DIRS": True}
        ],
        STATIC_URL="/static/",
        MIDDLEWARE=[
            "django.contrib.sessions.middleware.SessionMiddleware",
            "django.contrib.auth.middleware.AuthenticationMiddleware",
        ],
        OAUTH2_PROVIDER={
            "OIDC_ENABLED": True,
            "OIDC_ISS_ENDPOINT": f"http://127.0.0.1:{port}",
            "OIDC_RSA_PRIVATE_KEY": Path(signing_key).read_text(),
            "OIDC_RSA_PRIVATE_KEYS_INACTIVE": [Path(key).read_text() for key in older_keys],
            "PKCE_REQUIRED": False,
            "SCOPES": {
                "openid": "Log in",
                "notes:read": "Read notes",
                "notes:write": "Write notes",
            },
            "DCR_ENABLED": True,
            "DCR_REGISTRATION_PERMISSION_CLASSES": ["oauth2_provider.dcr.AllowAllDCRPermission"],
        },
    )
    django.setup()


def create_database() -> None:
    call_command("migrate", verbosity=0)
    get_user_model().objects.create_user("alice")
    for client in ("web-app", "capgate"):
        import_string("oauth2_provider.models.Application").objects.create(
            client_id=client,
            client_secret=Path(f"{client}.secret").read_text().strip(),
            hash_client_secret=False,
            client_type="confidential",
            authorization_grant_type="authorization-code",
            redirect_uris="http://127.0.0.1/callback",
            skip_authorization=True,
            algorithm="RS256",
        )


def log_in(request: HttpRequest) -> HttpResponseRedirect:
    login(request, get_user_model().objects.get(username="alice"))
    return HttpResponseRedirect(request.GET.get("next", "/"))


if __name__ == "__main__":
    port, signing_key, *older_keys = sys.argv[1:]
    is_new = not Path("provider.db").exists()
    configure(port, signing_key, older_keys)
    if is_new:
        create_database()
    urlpatterns += [path("login", log_in), path("", include("oauth2_provider.urls"))]
    call_command("runserver", f"127.0.0.1:{port}", use_reloader=False)
