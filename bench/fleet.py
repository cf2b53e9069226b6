#!/usr/bin/env python3
"""Measure a gossiping fleet of real sidecars on this machine.

spread    from the admin port's 200 at one sidecar until every sidecar refuses the token
catch-up  from starting an empty sidecar until it is ready, beside one that holds many
size      memory and CPU a request with a large set, against an empty one
"""

import contextlib
import http.client
import random
import statistics
import time
import uuid
from argparse import Namespace
from collections.abc import Iterator

from load import costs_in_turn
from parts import Ground, main
from processes import cpu_seconds, free_port, pinned, private_mib, rss_mib
from proxies import write
from settings import HOST, PROXY_CORE, BenchError
from sidecar import ISSUER, Sidecar, ask


class Fleet:
    """Makes members that share a secret, an upstream and a seed: the first one made."""

    def __init__(self, ground: Ground) -> None:
        self.ground = ground
        self.seed: int | None = None

    def member(self) -> Sidecar:
        port = free_port()
        joining = f'peers = ["{HOST}:{self.seed}"]' if self.seed else 'join_timeout = "0s"'
        self.seed = self.seed or port
        member = self.ground.sidecar(
            f'[gossip]\nlisten = "{HOST}:{port}"\nsecret_file = "secret"\n{joining}'
        )
        write(member.site.dir / "secret", "x" * 32)
        return member


def time_one_revocation(origin: Sidecar, proxies: list[http.client.HTTPConnection]) -> float:
    token_id = str(uuid.uuid4())
    token = ISSUER.mint(jti=token_id)
    if any(ask(proxy, token) != 200 for proxy in proxies):
        raise BenchError("a fresh token was refused")
    if not origin.revoke(token_id):
        raise BenchError("a revocation was not acknowledged")
    acknowledged = time.perf_counter()
    while proxies := [proxy for proxy in proxies if ask(proxy, token) != 401]:
        if time.perf_counter() - acknowledged > 30:
            raise BenchError("a revocation did not reach every sidecar")
    return (time.perf_counter() - acknowledged) * 1e3


def spread(ground: Ground, args: Namespace) -> Iterator[str]:
    fleet, size, samples = Fleet(ground), args.sidecars, args.samples
    members = [fleet.member() for _ in range(size)]
    with contextlib.ExitStack() as stack:
        pids = [stack.enter_context(member.running())[0] for member in members]
        time.sleep(5)
        before = sum(cpu_seconds(pids))
        time.sleep(10)
        idle_ms = (sum(cpu_seconds(pids)) - before) / 10 / size * 1e3
        links = [
            len(peers) for member in members if isinstance(peers := member.status()["peers"], list)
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
            f" {rss_mib(pids[1:]) / (size - 1):.1f} MiB resident,"
            f" {private_mib(pids[1:]) / (size - 1):.1f} private,"
            f" {idle_ms:.1f} ms of CPU a second when idle;"
            f" the seed: {links[0]} links, {rss_mib(pids[:1]):.1f} MiB resident,"
            f" {private_mib(pids[:1]):.1f} private"
        )


def catch_up(ground: Ground, _: Namespace) -> Iterator[str]:
    fleet, count, rounds = Fleet(ground), 100_000, 5
    holder = fleet.member()
    holder.fill(count)
    times = []
    with holder.running():
        for joiner in (fleet.member() for _ in range(rounds)):
            with joiner.running() as (_pid, seconds):
                if joiner.status()["revocations"] != count:
                    raise BenchError("a joiner was ready before it had every revocation")
                times.append(seconds)
    yield (
        f"catch-up, {count} revocations, {rounds} joiners: median {statistics.median(times):.2f} s,"
        f" slowest {max(times):.2f} s ({verdict(max(times), 5)})"
    )


def size(ground: Ground, _: Namespace) -> Iterator[str]:
    full, empty, count = Fleet(ground).member(), Fleet(ground).member(), 1_000_000
    full.fill(count)
    with (
        pinned(PROXY_CORE),
        full.running() as (full_pid, start),
        empty.running() as (empty_pid, _s),
    ):
        costs = costs_in_turn({full_pid: full.site, empty_pid: empty.site})
        memory = rss_mib([full_pid])
        yield (
            f"size, {count} revocations: {memory:.0f} MiB under load ({verdict(memory, 100)}),"
            f" {private_mib([full_pid]):.0f} of them private,"
            f" ready in {start:.1f} s,"
            f" {costs[full_pid]:.1f} us of CPU a request;"
            f" with none, {rss_mib([empty_pid]):.0f} MiB"
            f" and {costs[empty_pid]:.1f} us"
        )


def verdict(value: float, target: float) -> str:
    return f"target {target}: {'met' if value < target else 'MISSED'}"


if __name__ == "__main__":
    parts = {"spread": spread, "catch-up": catch_up, "size": size}
    main(__doc__, dict(parts), {"sidecars": 50, "samples": 300})
