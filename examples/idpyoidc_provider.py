"""idpyoidc as the provider of dpop.sh and logout.sh.

idpyoidc has no web server. This one passes requests to its endpoints, and anyone is alice.
"""

# mypy: disable-error-code="import-untyped"

import argparse
from pathlib import Path
from typing import Any

from flask import Flask, Response, redirect, request
from flask.typing import ResponseReturnValue
from idpyoidc.server import Server
from idpyoidc.server.configure import OPConfiguration

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("port", type=int)
parser.add_argument("--logout-url", help="where to send back-channel logouts")
parser.add_argument("--dpop", action="store_true", help="bind every token to its client's key")
options = parser.parse_args()

ENDPOINTS = {
    ".well-known/openid-configuration": "provider_config.ProviderConfiguration",
    "authorization": "authorization.Authorization",
    "token": "token.Token",
    "session": "session.Session",
}
SETTINGS: dict[str, Any] = {
    "issuer": f"http://127.0.0.1:{options.port}",
    "key_conf": {"uri_path": "jwks", "key_defs": [{"type": "RSA", "use": ["sig"]}]},
    "endpoint": {
        path: {"path": path, "class": f"idpyoidc.server.oidc.{name}", "kwargs": {}}
        for path, name in ENDPOINTS.items()
    },
    "authentication": {
        "anyone": {
            "acr": "urn:example:anyone",
            "class": "idpyoidc.server.user_authn.user.NoAuthn",
            "kwargs": {"user": "alice"},
        }
    },
    "userinfo": {"class": "idpyoidc.server.user_info.UserInfo", "kwargs": {"db": {"alice": {}}}},
    "token_handler_args": {
        "code": {"kwargs": {"lifetime": 600}},
        "token": {
            "class": "idpyoidc.server.token.jwt_token.JWTToken",
            "kwargs": {"alg": "RS256"},
        },
        "id_token": {"class": "idpyoidc.server.token.id_token.IDToken", "kwargs": {}},
    },
}
if options.dpop:
    SETTINGS["add_on"] = {
        "dpop": {
            "function": "idpyoidc.server.oauth2.add_on.dpop.add_support",
            "kwargs": {"dpop_endpoints": ["token"]},
        }
    }

provider = Server(OPConfiguration(SETTINGS, base_path="."), cwd=".")
provider.context.cdb["web-app"] = {
    "client_id": "web-app",
    "client_secret": Path("web-app.secret").read_text().strip(),
    "redirect_uris": [("http://127.0.0.1/callback", None)],
    "response_types_supported": ["code"],
    "allowed_scopes": ["openid"],
    "id_token_signed_response_alg": "RS256",
    "backchannel_logout_uri": options.logout_url,
}
app = Flask(__name__)


@app.get("/jwks")
def keys() -> ResponseReturnValue:
    return dict(provider.keyjar.export_jwks())


@app.post("/logout")
def log_out() -> ResponseReturnValue:
    """Stands for the page on which the user confirms a logout."""
    session = provider.context.session_manager.get_session_info_by_token(
        request.form["token"], handler_key="access_token"
    )
    provider.get_endpoint("session").do_verified_logout(session["branch_id"])
    return ""


@app.route("/<path:path>", methods=["GET", "POST"])
def call_endpoint(path: str) -> ResponseReturnValue:
    endpoint = next(each for each in provider.endpoint.values() if each.endpoint_path == path)
    headers = {name.lower(): value for name, value in request.headers}
    http_info = {"method": request.method, "url": request.url, "headers": headers}
    parsed = endpoint.parse_request(request.values.to_dict(), http_info=http_info)
    result = endpoint.process_request(parsed, http_info=http_info)
    reply = endpoint.do_response(request=parsed, **result)
    if endpoint.response_placement == "url":
        return redirect(reply["response"])
    return Response(reply["response"], content_type="application/json")


app.run("127.0.0.1", options.port)
