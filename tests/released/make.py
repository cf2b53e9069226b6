"""Has the released binary write the files beside this script. See README.md."""

import base64
import json
import shutil
import subprocess
import sys
import tempfile
import threading
import time
import urllib.error
import urllib.request
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

BINARY = Path(sys.argv[1]).resolve()
HERE = Path(__file__).parent
YEAR_2100 = 4102444800
FIFTY_YEARS = 50 * 365 * 86400
ADMIN_SECRET = "a secret that only the admin knows"

# The keys of tests/e2e/support/tokens.rs.
ROOT, MEMBER, OTHER_MEMBER, REVOKER, STRANGER, BANNED = (
    Ed25519PrivateKey.from_private_bytes(bytes([n]) * 32) for n in (1, 2, 3, 4, 5, 9)
)


def base64url(data):
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def node_id(key):
    return "ed25519:" + base64url(key.public_key().public_bytes_raw())


def compact(value):
    return json.dumps(value, separators=(",", ":"), sort_keys=True).encode()


def token(key, token_id, subject="alice", audience=ROOT, **scope):
    claims = {"iss": node_id(key), "sub": subject, "aud": node_id(audience), "jti": token_id}
    claims |= {"iat": 1750000000, "nbf": 1750000000, "exp": YEAR_2100}
    claims["scope"] = {"capabilities": ["read"], **scope}
    signed = base64url(b'{"alg":"EdDSA","typ":"hntoken","v":1}') + "." + base64url(compact(claims))
    return f"hntoken://v1/{signed}.{base64url(key.sign(signed.encode()))}"


def event(key, lamport, token_id):
    body = {"schema_version": 1, "event_id": f"e-{lamport}", "event_type": "auth.token.revoked"}
    body |= {"community_id": node_id(ROOT), "author": node_id(key), "lamport": lamport}
    body |= {"payload": {"token_id": token_id}, "issued_at": "2026-06-09T10:13:20Z"}
    return body | {"signature": "ed25519:" + base64url(key.sign(compact(body)))}


class UpstreamAndLog(BaseHTTPRequestHandler):
    def do_GET(self):
        events = [event(OTHER_MEMBER, 1, "by-signer"), event(REVOKER, 2, "by-community")]
        body = compact({"new_head": 2, "events": events})
        self.send_response(200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        self.do_GET()

    def log_message(self, *_):
        pass


def ask(address, path, bearer="", body=None):
    headers = {"Authorization": f"Bearer {bearer}", "Content-Type": "application/json"}
    data = None if body is None else compact(body)
    request = urllib.request.Request(f"http://{address}{path}", data, headers)
    try:
        reply = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request)
    except urllib.error.HTTPError as error:
        reply = error
    text = reply.read()
    return reply.status, json.loads(text) if text.startswith(b"{") else None


def start(folder, command):
    log = folder / "log"
    with log.open("w") as output:
        process = subprocess.Popen([BINARY, command], cwd=folder, stdout=output, stderr=output)
    while '"listening"' not in log.read_text():
        assert process.poll() is None, log.read_text()
        time.sleep(0.05)
    line = next(line for line in log.read_text().splitlines() if '"listening"' in line)
    return process, json.loads(line)


def run(folder, *arguments):
    return subprocess.check_output([BINARY, *arguments], cwd=folder, text=True).strip()


def keep(process, folder, name, config, facts):
    process.terminate()
    process.wait()
    shutil.rmtree(HERE / name, ignore_errors=True)
    left_out = shutil.ignore_patterns("lock", "admin.token", "*-shm")
    shutil.copytree(folder / "state", HERE / name / "state", ignore=left_out)
    facts["audit_head"] = run(folder, "audit", "head")
    (HERE / name / "capgate.toml").write_text(config)
    (HERE / name / "facts.json").write_text(json.dumps(facts, indent=1) + "\n")


def sidecar(folder):
    server = HTTPServer(("127.0.0.1", 0), UpstreamAndLog)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    url = f"http://127.0.0.1:{server.server_port}"
    config = f"""listen = "127.0.0.1:0"
admin.listen = "127.0.0.1:0"
upstream = "UPSTREAM"

[[route]]
path = "/notes"
scope = "read"

[[issuer]]
name = "away"
format = "hearthnet"
audience = "{node_id(STRANGER)}"
max_ttl = "off"

[[issuer]]
name = "home"
format = "hearthnet"
audience = "{node_id(ROOT)}"
keys = {json.dumps([node_id(key) for key in (MEMBER, OTHER_MEMBER, BANNED)])}
revokers = ["{node_id(REVOKER)}"]
max_ttl = "off"
"""
    feed = f'revocations_from = ["{url}"]\n'
    (folder / "capgate.toml").write_text(config.replace("UPSTREAM", url) + feed)
    (folder / "operator.key").write_text(REVOKER.private_bytes_raw().hex())
    process, ports = start(folder, "run")
    for arguments in [
        ["for-all", "--reason", "leaked"],
        ["for-home", "--issuer", "home"],
        ["signed", "--key", "operator.key"],
        ["signed-for-home", "--issuer", "home", "--key", "operator.key"],
        ["mallory", "--level", "agent"],
        ["task-1", "--level", "task"],
        ["delegator-1", "--level", "chain"],
        [node_id(BANNED), "--level", "issuer"],
    ]:
        run(folder, "revoke", *arguments, "--admin", ports["admin"])

    def verdict(text):
        status, body = ask(ports["listen"], "/notes", text)
        return "200" if status == 200 else f"{status} {body['reason']}"

    spent = token(MEMBER, "spent", max_calls_total=1)
    two_calls_left = token(MEMBER, "partly-spent", max_calls_total=5)
    assert {verdict(text) for text in [spent] + 3 * [two_calls_left]} == {"200"}
    tokens = {"spent": spent, "mallory": token(MEMBER, "t", "mallory"), "key": token(BANNED, "t")}
    for name in ["for-all", "for-home", "signed", "signed-for-home", "by-signer", "by-community"]:
        tokens[f"{name}, of a member"] = token(MEMBER, name)
        tokens[f"{name}, of another member"] = token(OTHER_MEMBER, name)
        tokens[f"{name}, of another issuer"] = token(STRANGER, name, audience=STRANGER)
    admin_token = (folder / "state/admin.token").read_text().strip()
    facts = {
        "verdicts": {name: [text, verdict(text)] for name, text in tokens.items()},
        "two_calls_left": two_calls_left,
        "revocations": ask(ports["admin"], "/v1/revocations", admin_token)[1]["revocations"],
    }
    keep(process, folder, "sidecar", config, facts)


def token_service(folder):
    config = f"""listen = "127.0.0.1:0"
audience = "api"
admin_secret_file = "admin.secret"
max_ttl = "{FIFTY_YEARS}s"
gossip = {{ listen = "127.0.0.1:0", secret_file = "admin.secret", join_timeout = "0s" }}
"""
    (folder / "capgate.toml").write_text(config)
    (folder / "admin.secret").write_text(ADMIN_SECRET)
    (folder / "authority.key").write_text(ROOT.private_bytes_raw().hex())
    process, ports = start(folder, "authority")

    def call(path, bearer="", body=None):
        status, reply = ask(ports["listen"], path, bearer, body)
        assert status < 300, (path, reply)
        return reply

    admin = call("/v1/admin/auth", body={"secret": ADMIN_SECRET})["access_token"]
    app = call("/v1/admin/apps", admin, {"name": "crew", "scopes": ["read:notes:*"]})
    login = {name: app[name] for name in ("client_id", "client_secret")}
    session = call("/v1/app/auth", body=login)["access_token"]

    def agent(task):
        order = {"agent_name": "a", "allowed_scope": ["read:notes:*"], "max_ttl": FIFTY_YEARS}
        launch_token = call("/v1/app/launch-tokens", session, order)["launch_token"]
        nonce = call("/v1/challenge")["nonce"]
        body = {"launch_token": launch_token, "nonce": nonce, "orch_id": "crew", "task_id": task}
        body["public_key"] = base64.b64encode(MEMBER.public_key().public_bytes_raw()).decode()
        body["signature"] = base64.b64encode(MEMBER.sign(bytes.fromhex(nonce))).decode()
        return call("/v1/register", body=body | {"requested_scope": ["read:notes:*"]})

    replaced = agent("kept")["access_token"]
    renewed = call("/v1/token/renew", replaced, {})["access_token"]
    revoked = agent("ended")
    call("/v1/revoke", admin, {"level": "agent", "target": revoked["agent_id"]})
    facts = {"login": login, "valid": renewed, "revoked": [replaced, revoked["access_token"]]}
    facts["history"] = call("/v1/audit/events", admin)["events"]
    keep(process, folder, "token-service", config, facts)


def pod():
    metadata = {"name": "p", "labels": {"capgate/inject": "true"}}
    metadata["annotations"] = {"capgate/gossip-peers": "localhost:7946"}
    spec = {"containers": [{"name": "app", "image": "app:1", "ports": [{"containerPort": 8080}]}]}
    plain = compact({"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": spec})
    injected = subprocess.check_output([BINARY, "inject", "-f", "-"], input=plain)
    (HERE / "pod.json").write_bytes(injected)


for make in (sidecar, token_service):
    with tempfile.TemporaryDirectory() as folder:
        make(Path(folder))
pod()
