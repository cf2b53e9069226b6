#!/usr/bin/env python3
"""Measure a gossiping fleet of real sidecars on this machine.

spread    from the admin port's 200 at one sidecar until every sidecar refuses the token
catch-up  from starting an empty sidecar until it is ready, beside one that holds many
size      memory and CPU a request with a large set, against an empty one
"""

import argparse
import contextlib
import hashlib
import http.client
import json
import random
import signal
import sqlite3
import statistics
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from load import Load
from processes import cpu_seconds, free_port, get, pinned, rss_mib, running, serving
from proxies import Site, capgate_argv, capgate_hearthnet, nginx_argv, nginx_upstream, write
from settings import CONNECTIONS, HOST, LOAD_CORE, PROXY_CORE, BenchError
from tokens import issuer_of

ADMIN_TOKEN = "bench"
ISSUER = issuer_of("HearthNet")


@dataclass(frozen=True)
class Member:
    site: Site
    admin_port: int
    gossip_port: int
    config: Path


class Fleet:
    """Makes members that share a secret, an upstream and a seed: the first one made."""

    def __init__(self, root: Path, upstream_port: int) -> None:
        self.root, self.upstream_port = root, upstream_port
        self.seed: int | None = None

    def member(self) -> Member:
        site = Site(Path(tempfile.mkdtemp(dir=self.root)), free_port(), self.upstream_port, ISSUER)
        admin_port, gossip_port = free_port(), free_port()
        settings = f'peers = ["{HOST}:{self.seed}"]' if self.seed else 'join_timeout = "0s"'
        self.seed = self.seed or gossip_port
        config = capgate_hearthnet(site)
        text = config.read_text().replace(f'"{HOST}:0"', f'"{HOST}:{admin_port}"')
        gossip = f'[gossip]\nlisten = "{HOST}:{gossip_port}"\nsecret_file = "secret"\n{settings}'
        write(config, f"{text}\n{gossip}")
        write(site.dir / "secret", "x" * 32)
        (site.dir / "state").mkdir()
        write(site.dir / "state/admin.token", ADMIN_TOKEN)
        return Member(site, admin_port, gossip_port, config)


@contextlib.contextmanager
def ready(member: Member) -> Iterator[tuple[int, float]]:
    """Run a member on any core; yield its pid and the seconds until it was ready."""
    with running(
        capgate_argv(member.config), lambda: get(member.admin_port, path="/readyz")[0] == 200
    ) as it:
        yield it


def status(member: Member) -> dict[str, object]:
    report: dict[str, object] = json.loads(get(member.admin_port, ADMIN_TOKEN, "/v1/status")[1])
    return report


def fill(member: Member, count: int) -> None:
    """Write revocations straight into the store, which the sidecar checks when it starts."""

    def row(target: str) -> tuple[bytes, str]:
        parts = (b"token", target.encode(), b"all", b"")
        return hashlib.sha256(b"".join(len(p).to_bytes(4) + p for p in parts)).digest()[:16], target

    with ready(member):
        pass
    with contextlib.closing(sqlite3.connect(member.site.dir / "state/capgate.db")) as db, db:
        db.execute("PRAGMA cache_size = -500000")
        db.executemany(
            "INSERT INTO revocations (id, level, target, reach, source, revoked_at)"
            " VALUES (?, 'token', ?, 'all', 'admin', 0)",
            (row(str(uuid.uuid4())) for _ in range(count)),
        )


def ask(connection: http.client.HTTPConnection, token: str, order: object = None) -> int:
    method, path = ("POST", "/v1/revoke") if order else ("GET", "/")
    body = json.dumps(order) if order else None
    connection.request(method, path, body, {"Authorization": f"Bearer {token}"})
    response = connection.getresponse()
    response.read()
    return response.status


def time_one_revocation(origin: Member, proxies: list[http.client.HTTPConnection]) -> float:
    token_id = str(uuid.uuid4())
    token = ISSUER.mint(jti=token_id)
    if any(ask(proxy, token) != 200 for proxy in proxies):
        raise BenchError("a fresh token was refused")
    with contextlib.closing(http.client.HTTPConnection(HOST, origin.admin_port)) as admin:
        if ask(admin, ADMIN_TOKEN, {"level": "token", "target": token_id}) != 200:
            raise BenchError("a revocation was not acknowledged")
    acknowledged = time.perf_counter()
    while proxies := [proxy for proxy in proxies if ask(proxy, token) != 401]:
        if time.perf_counter() - acknowledged > 30:
            raise BenchError("a revocation did not reach every sidecar")
    return (time.perf_counter() - acknowledged) * 1e3


def spread(fleet: Fleet, size: int, samples: int) -> Iterator[str]:
    members = [fleet.member() for _ in range(size)]
    with contextlib.ExitStack() as stack:
        pids = [stack.enter_context(ready(member))[0] for member in members]
        time.sleep(5)
        before = sum(cpu_seconds(pids))
        time.sleep(10)
        idle_ms = (sum(cpu_seconds(pids)) - before) / 10 / size * 1e3
        links = [
            len(peers) for member in members if isinstance(peers := status(member)["peers"], list)
        ]
        proxies = [http.client.HTTPConnection(HOST, member.site.port) for member in members]
        chooser = random.Random(0)
        times = sorted(
            time_one_revocation(chooser.choice(members), proxies) for _ in range(samples)
        )
        p99 = statistics.quantiles(times, n=100, method="inclusive")[98]
        yield (
            f"spread, {size} sidecars, {samples} revocations:"
            f" median {statistics.median(times):.0f} ms,"
            f" p99 {p99:.0f} ms, slowest {times[-1]:.0f} ms ({verdict(p99, 250)})"
        )
        yield (
            f"  each sidecar: median {statistics.median(links):.0f} links,"
            f" {rss_mib(pids[1:]) / (size - 1):.1f} MiB,"
            f" {idle_ms:.1f} ms of CPU a second when idle;"
            f" the seed: {links[0]} links, {rss_mib(pids[:1]):.1f} MiB"
        )


def catch_up(fleet: Fleet, count: int, rounds: int) -> Iterator[str]:
    holder = fleet.member()
    fill(holder, count)
    times = []
    with ready(holder):
        for _ in range(rounds):
            with ready(joiner := fleet.member()) as (_, seconds):
                if status(joiner)["revocations"] != count:
                    raise BenchError("a joiner was ready before it had every revocation")
                times.append(seconds)
    yield (
        f"catch-up, {count} revocations, {rounds} joiners: median {statistics.median(times):.2f} s,"
        f" slowest {max(times):.2f} s ({verdict(max(times), 5)})"
    )


def size(full: Member, empty: Member, count: int, rounds: int) -> Iterator[str]:
    fill(full, count)
    with pinned(PROXY_CORE), ready(full) as (full_pid, start), ready(empty) as (empty_pid, _):
        costs: dict[int, list[float]] = {full_pid: [], empty_pid: []}
        with pinned(LOAD_CORE):
            for _ in range(rounds):
                for member, pid in ((full, full_pid), (empty, empty_pid)):
                    before = sum(cpu_seconds([pid]))
                    requests = Load(member.site, "hot").run(CONNECTIONS, 2)["requests"]
                    costs[pid].append((sum(cpu_seconds([pid])) - before) / requests * 1e6)
        memory = rss_mib([full_pid])
        yield (
            f"size, {count} revocations: {memory:.0f} MiB under load ({verdict(memory, 100)}),"
            f" ready in {start:.1f} s,"
            f" {statistics.median(costs[full_pid]):.1f} us of CPU a request;"
            f" with none, {rss_mib([empty_pid]):.0f} MiB"
            f" and {statistics.median(costs[empty_pid]):.1f} us"
        )


def verdict(value: float, target: float) -> str:
    return f"target {target}: {'met' if value < target else 'MISSED'}"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parts = ["spread", "catch-up", "size"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--sidecars", type=int, default=50)
    parser.add_argument("--samples", type=int, default=300)
    args = parser.parse_args()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # unwind, so that servers are stopped
    with tempfile.TemporaryDirectory(prefix="fleet-") as name:
        root, port = Path(name), free_port()
        with serving(nginx_argv(nginx_upstream(root, port)), LOAD_CORE, port):
            reports = {
                "spread": spread(Fleet(root, port), args.sidecars, args.samples),
                "catch-up": catch_up(Fleet(root, port), 100_000, 5),
                "size": size(Fleet(root, port).member(), Fleet(root, port).member(), 1_000_000, 7),
            }
            try:
                for part in args.parts:
                    print(*reports[part], sep="\n", flush=True)
            except BenchError as error:
                sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
