"""Usage: sample_provider.py PORT. Stands in for an OpenID provider in docs/guides/openid.md.

It publishes a discovery document and a key, and has capgate sign the tokens. It asks for no
password: `GET /token?user=ann&scope=notes:read` answers with a JWT for the audience `notes`.
"""

import json
import subprocess
import sys
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

PORT = int(sys.argv[1])
ISSUER = f"http://127.0.0.1:{PORT}"
KEY_FILE = "provider.key"


def capgate(*arguments: str) -> str:
    return subprocess.check_output(["capgate", *arguments], text=True).strip()


def mint(query: dict[str, list[str]]) -> str:
    signer = ["--format=jwt", f"--key={KEY_FILE}", f"--iss={ISSUER}", "--audience=notes"]
    scopes = [f"--scope={scope}" for scope in query.get("scope", [])]
    return capgate("token", "mint", *signer, f"--subject={query['user'][0]}", *scopes)


class Provider(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        url = urlsplit(self.path)
        query = parse_qs(url.query)
        if url.path == "/.well-known/openid-configuration":
            self.reply(json.dumps({"issuer": ISSUER, "jwks_uri": f"{ISSUER}/keys"}))
        elif url.path == "/keys":
            public_key = capgate("key", "public", KEY_FILE).removeprefix("ed25519:")
            self.reply(json.dumps({"keys": [{"kty": "OKP", "crv": "Ed25519", "x": public_key}]}))
        elif url.path == "/token" and "user" in query:
            self.reply(mint(query), "text/plain")
        else:
            self.send_error(404)

    def reply(self, body: str, content_type: str = "application/json") -> None:
        self.send_response(200)
        self.send_header("Content-Type", content_type)
        self.end_headers()
        self.wfile.write(f"{body}\n".encode())


if not Path(KEY_FILE).exists():
    capgate("key", "new", KEY_FILE)
HTTPServer(("127.0.0.1", PORT), Provider).serve_forever()
