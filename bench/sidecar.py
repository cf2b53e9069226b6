"""A capgate with an admin port, for scripts that do more than load it."""

import contextlib
import hashlib
import http.client
import json
import sqlite3
import subprocess
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from processes import connect, free_port, get, running
from proxies import Site, capgate_argv, capgate_binary, capgate_config, write
from settings import CACHE_SIZE, HOST, BenchError
from tokens import HearthNetIssuer, Issuer

ADMIN_TOKEN = "bench"
ISSUER, OPERATOR = HearthNetIssuer(), HearthNetIssuer()


def ask(connection: http.client.HTTPConnection, token: str) -> int:
    connection.request("GET", "/", headers={"Authorization": f"Bearer {token}"})
    response = connection.getresponse()
    response.read()
    return response.status


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise BenchError(otherwise)


def seconds_until(what: str, holds: Callable[[], bool], longest: int = 30) -> float:
    began = time.monotonic()
    while not holds():
        require(time.monotonic() < began + longest, f"gave up waiting for {what}")
        time.sleep(0.02)
    return time.monotonic() - began


@dataclass(frozen=True)
class Sidecar:
    site: Site
    admin_port: int
    config: Path

    @staticmethod
    def make(
        root: Path, upstream_port: int, settings: str = "", issuer: Issuer = ISSUER
    ) -> "Sidecar":
        """With the default limits."""
        site = Site(Path(tempfile.mkdtemp(dir=root)), free_port(), upstream_port, issuer)
        (site.dir / "restore.key").touch(0o600)
        (site.dir / "restore.key").write_bytes(OPERATOR.private_pem())
        own = f'admin.token_file = "admin.token"\nrestore_keys = "{OPERATOR.node_id}"'
        config = capgate_config(site, f"{own}\n{settings}")
        write(site.dir / "admin.token", ADMIN_TOKEN)
        sidecar = Sidecar(site, free_port(), config)
        sidecar.edit(f'"{HOST}:0"', f'"{HOST}:{sidecar.admin_port}"')
        sidecar.edit(f"limits.token_cache = {CACHE_SIZE}", "")
        return sidecar

    def edit(self, old: str, new: str) -> None:
        text = self.config.read_text()
        require(old in text, f"the configuration has no {old}")
        write(self.site.dir / "draft", text.replace(old, new, 1)).replace(self.config)

    @contextlib.contextmanager
    def running(self, under: Sequence[str] = ()) -> Iterator[tuple[int, float]]:
        """Yield its pid and the seconds until it was ready. It ends by kill -9."""
        argv = [*under, *capgate_argv(self.config)]
        with running(argv, lambda: get(self.admin_port, path="/readyz")[0] == 200) as it:
            yield it

    def status(self) -> dict[str, object]:
        report: dict[str, object] = json.loads(get(self.admin_port, ADMIN_TOKEN, "/v1/status")[1])
        return report

    def answer(self, token: str) -> int:
        return get(self.site.port, token)[0]

    def serves(self, token: str) -> bool:
        try:
            return self.answer(token) == 200
        except OSError:
            return False

    def post(self, path: str, body: object = None) -> tuple[int, bytes]:
        with contextlib.closing(connect(self.admin_port)) as admin:
            admin.request(
                "POST", path, json.dumps(body), {"Authorization": f"Bearer {ADMIN_TOKEN}"}
            )
            response = admin.getresponse()
            return response.status, response.read()

    def revoke(self, target: str, until: int | None = None) -> str | None:
        """The revocation's id, if it was acknowledged. `target` is a token, or its id."""
        terms = {"until": until} if until else {}
        status, reply = self.post("/v1/revoke", {"level": "token", "target": target} | terms)
        return str(json.loads(reply)["id"]) if status == 200 else None

    def restore(self, revocation: str) -> bool:
        place = ["--config", str(self.config), "--key", str(self.site.dir / "restore.key")]
        argv = [capgate_binary(), "restore", revocation, *place]
        return subprocess.run(argv, capture_output=True).returncode == 0

    def reload(self) -> int:
        return self.post("/v1/reload")[0]

    def fill(self, count: int) -> None:
        """Write revocations straight into the store, which the sidecar checks when it starts."""

        def row(target: str) -> tuple[bytes, str]:
            parts = (b"token", target.encode(), b"all", b"")
            digest = hashlib.sha256(b"".join(len(p).to_bytes(4) + p for p in parts)).digest()
            return digest[:16], target

        with self.running():
            pass
        with contextlib.closing(sqlite3.connect(self.site.dir / "state/capgate.db")) as db, db:
            db.execute("PRAGMA cache_size = -500000")
            db.executemany(
                "INSERT INTO revocations (id, level, target, reach, source, revoked_at)"
                " VALUES (?, 'token', ?, 'all', 'admin', 0)",
                (row(str(uuid.uuid4())) for _ in range(count)),
            )
