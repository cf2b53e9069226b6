"""A capgate with an admin port, for scripts that do more than load it."""

import contextlib
import hashlib
import http.client
import json
import sqlite3
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from processes import connect, free_port, get, running
from proxies import Site, capgate_argv, capgate_config, write
from settings import CACHE_SIZE, HOST, BenchError
from tokens import HearthNetIssuer

ADMIN_TOKEN = "bench"
ISSUER = HearthNetIssuer()


def ask(connection: http.client.HTTPConnection, token: str, order: object = None) -> int:
    method, path = ("POST", "/v1/revoke") if order else ("GET", "/")
    body = json.dumps(order) if order else None
    connection.request(method, path, body, {"Authorization": f"Bearer {token}"})
    response = connection.getresponse()
    response.read()
    return response.status


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise BenchError(otherwise)


def seconds_until(what: str, holds: Callable[[], bool]) -> float:
    began = time.monotonic()
    while not holds():
        require(time.monotonic() < began + 30, f"gave up waiting for {what}")
        time.sleep(0.02)
    return time.monotonic() - began


@dataclass(frozen=True)
class Sidecar:
    site: Site
    admin_port: int
    config: Path

    @staticmethod
    def make(root: Path, upstream_port: int, settings: str = "") -> "Sidecar":
        """With the default limits."""
        site = Site(Path(tempfile.mkdtemp(dir=root)), free_port(), upstream_port, ISSUER)
        config = capgate_config(site, f'admin.token_file = "admin.token"\n{settings}')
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

    def revoke(self, token_id: str) -> int:
        with contextlib.closing(connect(self.admin_port)) as admin:
            return ask(admin, ADMIN_TOKEN, {"level": "token", "target": token_id})

    def reload(self) -> int:
        with contextlib.closing(connect(self.admin_port)) as admin:
            admin.request("POST", "/v1/reload", headers={"Authorization": f"Bearer {ADMIN_TOKEN}"})
            return admin.getresponse().status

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
