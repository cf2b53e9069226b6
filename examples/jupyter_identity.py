"""Jupyter's token check without its login cookie, used by jupyter.sh."""

from jupyter_server.auth.identity import IdentityProvider, User
from tornado.web import RequestHandler


class NoCookie(IdentityProvider):
    def set_login_cookie(self, handler: RequestHandler, user: User) -> None:
        """Sets none, since the cookie would outlive the caller's token."""
