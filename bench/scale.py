#!/usr/bin/env python3
"""Push a sidecar far past the usual, and watch its memory and its cost. A miss exits 1.

connections  waves of 10,000 open connections
tokens       1,000,000 distinct tokens, each with a rate of its own
soak         mixed load, short connections and reloads
tenfold      CPU a request with ten times the hosts, routes, claim rules, MCP tools,
             issuers and revocations
limits       input past each limit on size or number, under a cap on memory
"""

import contextlib
import dataclasses
import select
import socket
import statistics
import time
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

from load import Load, costs_in_turn
from parts import Ground, main
from processes import peak_mib, pinned, raise_open_file_limit, rss_mib
from raw import PREFACE, frame, head, open_many, request, status_on
from settings import CONNECTIONS, HOST, MIB, PROXY_CORE, SCOPE, WORKLOADS
from sidecar import ADMIN_TOKEN, ISSUER, Sidecar, require
from tokens import HearthNetIssuer

MEMORY_CAP_MIB = 512  # what injection gives a sidecar


def statuses(connections: Sequence[socket.socket], tokens: Sequence[str]) -> Counter[int]:
    for connection, token in zip(connections, tokens, strict=True):
        connection.sendall(request(token))
    return Counter(map(status_on, connections))


def levelled(samples: Sequence[float]) -> str:
    """The peak of each quarter. The last may be 5% above the highest before it."""
    size = len(samples) // 4
    peaks = [max(samples[start : start + size]) for start in range(0, 4 * size, size)]
    shown = f"{', '.join(f'{peak:.0f}' for peak in peaks)} MiB by quarter"
    require(peaks[3] <= 1.05 * max(peaks[:3]), f"memory still grows: {shown}")
    return shown


def connections(ground: Ground, _: Namespace) -> Iterator[str]:
    sidecar, samples = ground.sidecar(), []
    with sidecar.running() as (pid, _seconds):
        for _wave in range(8):
            with contextlib.ExitStack() as stack:
                held = []
                for _batch in range(100):
                    held.append(open_many(stack, sidecar.site.port, 100))
                    require(statuses(held[-1], ISSUER.hot[:100]) == {200: 100}, "one was refused")
                for batch in held:
                    require(statuses(batch, ISSUER.hot[:100]) == {200: 100}, "one was refused")
                samples.append(rss_mib([pid]))
        time.sleep(11)
        yield f"8 waves of 10,000 connections: {levelled(samples)}; then {rss_mib([pid]):.0f} MiB"


def tokens(ground: Ground, args: Namespace) -> Iterator[str]:
    """Paced, because memory follows the tokens of the last minute."""
    sidecar, samples, per_second = ground.sidecar(), [], 4000
    with sidecar.running() as (pid, _), contextlib.ExitStack() as stack:
        held, began = open_many(stack, sidecar.site.port, 100), time.monotonic()
        for sent in range(0, args.tokens, 100):
            fresh = [ISSUER.mint() for _ in held]
            require(statuses(held, fresh) == {200: 100}, "a token was refused")
            samples.append(rss_mib([pid]))
            time.sleep(max(0, began + sent / per_second - time.monotonic()))
        shown = f"{args.tokens} tokens in {time.monotonic() - began:.0f} s: {levelled(samples)}"
        time.sleep(75)
        yield f"{shown}; 75 s later, {rss_mib([pid]):.0f} MiB"


def soak(ground: Ground, args: Namespace) -> Iterator[str]:
    sidecar, samples, requests = ground.sidecar("audit.allowed = true"), [], 0.0
    end = time.monotonic() + 60 * args.minutes
    with sidecar.running() as (pid, _):
        while time.monotonic() < end:
            for name in ("hot", "cold", "forged", "call", "download", "upload"):
                site = dataclasses.replace(sidecar.site, workload=WORKLOADS[name])
                requests += Load(site).run(CONNECTIONS, 3)["requests"]
                samples.append(rss_mib([pid]))
            require(all(sidecar.answer(token) == 200 for token in ISSUER.hot), "one was refused")
            is_well = sidecar.revoke(str(requests)) and sidecar.reload() == 200
            require(is_well, "the admin port failed")
    yield f"soak, {args.minutes} minutes, {requests:.0f} requests: {levelled(samples)}"


def tenfold(ground: Ground, _: Namespace) -> Iterator[str]:
    def sized(times: int) -> Sidecar:
        """The issuer, the host and the tool in use come last."""
        issuers = (
            f'[[issuer]]\nname = "i{n}"\nformat = "hearthnet"\n'
            f'audience = "{HearthNetIssuer().node_id}"'
            for n in range(3 * times - 1)
        )
        routes = (
            f'[[route]]\npath = "/orders/{{id}}/part{n}"\nscope = "s{n}"\n'
            f'host = "h{n // 4}.example"\nclaims."/attribute{n // 4}" = "v{n}"'
            for n in range(20 * times)
        )
        rule = f'scope = "{SCOPE}", claims."/aud" = "{ISSUER.node_id}"'
        tools = (f"tools.{name} = {{ {rule} }}" for name in [*range(20 * times - 1), "search"])
        ours = f"""[[route]]\npath = "/orders/{{id}}"\nhost = "ours.example"
            {rule.replace(", ", chr(10))}
            [[route]]\npath = "/mcp"\nhost = "ours.example"\nmcp = true"""
        settings = ["limits.token_cache = 4096", *issuers, *routes, ours, *tools]
        sidecar = ground.sidecar("\n".join(settings))
        sidecar.fill(10_000 * times)
        return sidecar

    usual, large = sized(1), sized(10)
    with pinned(PROXY_CORE), usual.running() as (small, _s), large.running() as (big, _l):
        for title, name in (("seen before", "hot"), ("tool call", "tool"), ("new", "cold")):
            headers = WORKLOADS[name].headers | {"host": "ours.example"}
            workload = dataclasses.replace(WORKLOADS[name], headers=headers)
            pairs = ((small, usual), (big, large))
            cost = costs_in_turn(
                {pid: dataclasses.replace(it.site, workload=workload) for pid, it in pairs}
            )
            yield (
                f"{title}: {cost[small]:.1f} us with 5 hosts, 20 routes with claim rules, 20 tools,"
                f" 3 issuers and 10,000 revocations; {cost[big]:.1f} us with ten times as many"
            )
            require(cost[big] < 1.1 * cost[small], "the cost is not flat")


def refusal_ms(port: int, message: bytes, status: int) -> float:
    with socket.create_connection((HOST, port), 10) as connection:
        began = time.perf_counter()
        with contextlib.suppress(ConnectionError):  # it need not read what it refuses
            connection.sendall(message)
        found = status_on(connection)
    require(found == status, f"answered {found}, not {status}, to {message[:40]!r}")
    return (time.perf_counter() - began) * 1e3


def refused_streams(port: int, token: str) -> int:
    """Opens 300 HTTP/2 streams whose bodies never come."""
    with socket.create_connection((HOST, port), 10) as connection:
        connection.sendall(PREFACE)
        connection.sendall(
            b"".join(head(it, "POST", "/bus/v1/call", token) for it in range(1, 600, 2))
        )
        received = b""
        while select.select([connection], [], [], 0.5)[0] and (more := connection.recv(MIB)):
            received += more
    return sum(frame(3, 0, stream, (7).to_bytes(4)) in received for stream in range(1, 600, 2))


def limits(ground: Ground, _: Namespace) -> Iterator[str]:
    """Two limits are lowered, to what one client on this machine can reach."""
    sidecar = ground.sidecar("limits.connections = 2000\nlimits.tracked_budgets = 5000")
    port, token, call = sidecar.site.port, ISSUER.budgeted[0], "POST /bus/v1/call"

    def sized(length: int, line: str = call, bearer: str = token) -> bytes:
        return request(
            bearer, line, f"Content-Type: application/json\r\nContent-Length: {length}\r\n"
        )

    chunked = request(token, call, "Transfer-Encoding: chunked\r\n")
    cases = {
        "headers": (port, request("x" * 10 * MIB), 431),
        "header_count": (port, request(token, more="A: b\r\n" * 5000), 431),
        "inspected_body, declared": (port, sized(10_000 * MIB), 413),
        "inspected_body, chunked": (port, chunked + b"a00000\r\n" + bytes(10 * MIB), 413),
        "JSON nested too deep": (port, sized(MIB) + b'{"a":' + b"[" * (MIB - 5), 400),
        "an admin body": (
            sidecar.admin_port,
            sized(10_000 * MIB, "POST /v1/revoke", ADMIN_TOKEN),
            400,
        ),
    }
    with sidecar.running(["prlimit", f"--data={MEMORY_CAP_MIB * MIB}"]) as (pid, _seconds):
        for name, case in cases.items():
            with ThreadPoolExecutor(16) as pool:
                times = list(pool.map(refusal_ms, *([part] * 200 for part in case)))
            yield f"{name}, 200 times: {case[2]} in a median {statistics.median(times):.1f} ms"

        with contextlib.ExitStack() as stack:
            for connection in (held := open_many(stack, port, 400)):
                with contextlib.suppress(ConnectionError):
                    connection.sendall(sized(MIB) + bytes(MIB - 1))
            time.sleep(1)
            told = Counter(map(status_on, select.select(held, [], [], 0)[0]))
            require(told.keys() == {503} and told[503] >= 400 - 128, f"inspected_total: {told}")
            yield f"inspected_total, 400 stalled bodies of 1 MiB: {told[503]} got 503"

        refused = refused_streams(port, token)
        require(refused == 300 - 256, f"http2_streams: {refused} refused")
        yield f"http2_streams, 300 streams: {refused} refused"

        with contextlib.ExitStack() as stack:
            open_many(stack, port, 2000)
            yield f"connections: 503 in {refusal_ms(port, request(ISSUER.hot[0]), 503):.1f} ms"

        time.sleep(1)
        answers = Counter(sidecar.answer(ISSUER.mint()) for _ in range(6000))
        require(answers.keys() == {200, 429} and answers[200] <= 5000, f"budgets: {answers}")
        yield f"tracked_budgets: 429 in {refusal_ms(port, request(ISSUER.mint()), 429):.1f} ms"
        yield f"the peak: {peak_mib(pid):.0f} MiB, under a cap of {MEMORY_CAP_MIB}"


if __name__ == "__main__":
    raise_open_file_limit()
    named = {part.__name__: part for part in (connections, tokens, soak, tenfold, limits)}
    main(__doc__, dict(named), {"tokens": 1_000_000, "minutes": 15})
