"""Runs proxies side by side in paired rounds, and takes the samples."""

import contextlib
import os
import random
import re
import shutil
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

from latency import added_latency
from load import Load, costs, request_head
from processes import free_port, get, pinned, private_mib, process_tree, redis, rss_mib, serving
from proxies import Proxy, Site, nginx_argv, nginx_upstream, tool
from raw import status_on
from settings import (
    CONNECTIONS,
    HOST,
    LOAD_CORE,
    PROXY_CORE,
    WORKLOADS,
    BenchError,
    Results,
    Sample,
)
from tokens import issuer_of


def check_refusals(site: Site) -> None:
    for fault, token in site.issuer.to_refuse().items():
        status, _ = get(site.port, token, is_tls=site.workload.is_http2)
        if status not in (401, 403, 410):
            raise BenchError(f"answered {status} to {fault}")


def check_single_use(site: Site) -> None:
    """A one-shot token or a DPoP proof passes once, and a bound token never without its proof."""
    is_bound = site.workload.tokens == "bound"
    token = site.issuer.bound[0] if is_bound else site.issuer.mint()
    message, statuses = request_head(site, token).encode(), []
    for _ in range(2):
        with socket.create_connection((HOST, site.port), 10) as connection:
            connection.sendall(message)
            statuses.append(status_on(connection))
    if statuses not in ([200, 401], [200, 410]) or get(site.port, token)[0] == 200:
        raise BenchError(f"answered {statuses} to one request sent twice")


def redis_calls(site: Site) -> int:
    argv = [tool("redis-cli"), "-p", str(site.redis_port), "info", "commandstats"]
    found = re.search(r"evalsha:calls=(\d+)", subprocess.check_output(argv, text=True))
    return int(found[1]) if found else 0


def warm_up(proxy: Proxy, load: Load) -> None:
    site = load.site
    try:
        if proxy.checks:
            check_refusals(site)
        if site.workload in (WORKLOADS["dpop"], WORKLOADS["one-shot"]):
            check_single_use(site)
        before = redis_calls(site) if site.workload.uses_redis else 0
        requests = load.run(CONNECTIONS, 1)["requests"]
        if site.workload.uses_redis and redis_calls(site) - before < requests:
            raise BenchError("Redis was not asked about every request")
    except BenchError as error:
        raise BenchError(f"{proxy.name}, {site.workload.title}: {error}") from error


def measure(sites: Sequence[tuple[Proxy, Site]], seconds: int) -> list[Sample]:
    """One round of one workload, with a fresh process of each proxy."""
    loads = {}
    with contextlib.ExitStack() as stack:
        for proxy, site in sites:
            argv, token = proxy.argv(proxy.write_config(site)), site.issuer.hot[0]
            cores = (PROXY_CORE, LOAD_CORE)[: site.workload.workers]
            server = serving(argv, cores, site.port, token, site.workload.is_http2)
            pid, _ = stack.enter_context(server)
            loads[pid] = Load(site)
            warm_up(proxy, loads[pid])
        samples = costs(loads, seconds)
        for pid, sample in samples.items():
            tree = process_tree(pid)
            sample |= {"resident_mib": rss_mib(tree), "private_mib": private_mib(tree)}
        if sites[0][1].workload is WORKLOADS["hot"]:
            added = added_latency([site for _, site in sites])
            for (pid, load), latency in zip(loads.items(), added, strict=True):
                samples[pid] |= latency | {"busy_p99_us": load.run(CONNECTIONS, 1)["p99"]}
        return list(samples.values())


def site_maker(stack: contextlib.ExitStack, root: Path, with_redis: bool) -> Callable[[str], Site]:
    """Starts the servers that all proxies share. The result gives a fresh site for a workload."""
    upstream_port, redis_port = free_port(), free_port()
    upstream = nginx_argv(nginx_upstream(root, upstream_port))
    stack.enter_context(serving(upstream, sorted(os.sched_getaffinity(0)), upstream_port))
    if with_redis:
        stack.enter_context(redis(tool("redis-server"), redis_port, root))

    def site_of(name: str) -> Site:
        folder, workload = Path(tempfile.mkdtemp(dir=root)), WORKLOADS[name]
        issuer = issuer_of(workload.issuer)
        return Site(folder, free_port(), upstream_port, issuer, workload, redis_port)

    return site_of


def run(proxies: Sequence[Proxy], workloads: Sequence[str], rounds: int, seconds: int) -> Results:
    results: Results = {(p.name, w): [] for w in workloads for p in proxies if w in p.workloads}
    with contextlib.ExitStack() as stack:
        stack.enter_context(pinned(LOAD_CORE))
        root = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="peers-")))
        site_of = site_maker(stack, root, any(WORKLOADS[name].uses_redis for name in workloads))
        for number in range(1, rounds + 1):
            print(f"round {number} of {rounds}", file=sys.stderr)
            order = random.Random(number).sample(proxies, len(proxies))
            for workload in dict.fromkeys(workload for _, workload in results):
                sites = [(p, site_of(workload)) for p in order if workload in p.workloads]
                for (proxy, site), sample in zip(sites, measure(sites, seconds), strict=True):
                    results[proxy.name, workload].append(sample)
                    shutil.rmtree(site.dir)
    return results
