"""The time that a proxy adds to a request, at a fixed and gentle rate."""

import contextlib
import dataclasses
import itertools
import socket
import statistics
import time
from collections.abc import Iterator, Sequence

from load import request_head
from proxies import Site
from settings import BODY, HOST, PACED_PER_SECOND, BenchError, Sample

TURNS, REQUESTS_A_TURN = 10, 100


def paced(connection: socket.socket, requests: Iterator[bytes]) -> Iterator[float]:
    """The µs that each request of one turn takes."""
    began = time.perf_counter()
    for number, request in enumerate(itertools.islice(requests, REQUESTS_A_TURN)):
        time.sleep(max(0, began + number / PACED_PER_SECOND - time.perf_counter()))
        sent, reply = time.perf_counter(), b""
        connection.sendall(request)
        while not reply.endswith(BODY.encode()):
            more = connection.recv(4096)
            reply += more
            if not more or not b"HTTP/1.1 200".startswith(reply[:12]):
                raise BenchError(f"a paced request got {reply!r}")
        yield (time.perf_counter() - sent) * 1e6


def added_latency(sites: Sequence[Site]) -> list[Sample]:
    """Each proxy's percentiles less the upstream's own. They take turns, to meet the same noise."""
    direct = dataclasses.replace(sites[0], port=sites[0].upstream_port)
    times: dict[int, list[float]] = {site.port: [] for site in (direct, *sites)}
    with contextlib.ExitStack() as stack:
        clients = {}
        for site in (direct, *sites):
            connection = stack.enter_context(socket.create_connection((HOST, site.port), 10))
            requests = [request_head(site, token).encode() for token in site.issuer.hot]
            clients[site.port] = (connection, itertools.cycle(requests))
        for _ in range(TURNS):
            for port, client in clients.items():
                times[port].extend(paced(*client))
    own, *through = (statistics.quantiles(each, n=100) for each in times.values())
    return [{"added_p50_us": it[49] - own[49], "added_p99_us": it[98] - own[98]} for it in through]
