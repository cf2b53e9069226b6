"""Drives wrk or h2load through a proxy, checks the answers, and takes the samples."""

import json
import math
import random
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from processes import (
    cpu_seconds,
    free_port,
    get,
    pinned,
    process_tree,
    rss_mib,
    serving,
    upstream_requests,
)
from proxies import Proxy, Site, nginx_argv, nginx_upstream, tool, write
from settings import (
    CONNECTIONS,
    HOST,
    LOAD_CORE,
    MIB,
    PROXY_CORE,
    WORKLOADS,
    BenchError,
    Results,
    Sample,
)
from tokens import issuer_of, swap_signature

WRK_SCRIPT = """
local requests, threads, position = {}, {}, 0
unexpected = 0

function setup(thread) table.insert(threads, thread) end

function init(args)  -- token file, first token, expected status, body file
  local body = io.open(args[4]):read("*a")
  for token in io.lines(args[1]) do
    local headers = {Authorization = "Bearer " .. token}
    if #body > 0 then headers["Content-Type"] = "application/json" end
    local method = #body > 0 and "POST" or "GET"
    requests[#requests + 1] = wrk.format(method, nil, headers, #body > 0 and body or nil)
  end
  position = tonumber(args[2])
  local expected = tonumber(args[3])
  -- Reading responses slows wrk down, so 200s are checked by counters instead.
  if expected == 200 then response = nil else
    response = function(status) if status ~= expected then unexpected = unexpected + 1 end end
  end
end

function request()
  position = position % #requests + 1
  return requests[position]
end

function done(summary, latency)
  local e = summary.errors
  print(string.format(
    '{"requests":%d,"seconds":%f,"p50":%d,"p99":%d,"refused":%d,"unexpected":%d,"socket":%d}',
    summary.requests, summary.duration / 1e6, latency:percentile(50), latency:percentile(99),
    e.status, threads[1]:get("unexpected"), e.connect + e.read + e.write + e.timeout))
end
"""


class Load:
    """Successive runs that continue through one workload's tokens."""

    def __init__(self, site: Site) -> None:
        self.site, self.expected, self.position = site, site.workload.status, 0
        tokens: list[str] = getattr(site.issuer, site.workload.tokens)
        # wrk holds each request whole.
        self.tokens = tokens[:CONNECTIONS] if len(site.workload.body) >= MIB else tokens
        write(site.dir / "load.lua", WRK_SCRIPT)
        write(site.dir / "tokens", "\n".join(self.tokens))
        write(site.dir / "body", site.workload.body)

    def output_of(self, program: str, *arguments: str, seconds: int) -> str:
        argv = [tool(program), *arguments]
        return subprocess.check_output(argv, cwd=self.site.dir, text=True, timeout=seconds + 30)

    def wrk(self, connections: int, seconds: int) -> Sample:
        url = f"http://{HOST}:{self.site.port}{self.site.workload.path}"
        line = f"-t1 -c{connections} -d{seconds}s --timeout 10s -s load.lua {url}"
        line += f" -- tokens {self.position} {self.expected} body"
        output = self.output_of("wrk", *line.split(), seconds=seconds)
        report: Sample = json.loads(output.splitlines()[-1])
        return report

    def h2load(self, streams: int, seconds: int) -> Sample:
        """Eight streams a connection. h2load can send only one token."""
        url = f"https://{HOST}:{self.site.port}{self.site.workload.path}"
        line = f"-c{streams // 8} -m8 -D{seconds} --log-file h2.log {url}"
        header = f"authorization: Bearer {self.tokens[0]}"
        output = self.output_of("h2load", *line.split(), "-H", header, seconds=seconds)
        log = self.site.dir / "h2.log"
        rows = [row.split() for row in log.read_text().splitlines()]
        log.unlink()
        failed = re.search(r"(\d+) failed", output)
        if not rows or not failed or "Application protocol: h2" not in output:
            raise BenchError(output)
        micros = sorted(int(row[2]) for row in rows)
        return {
            "requests": len(rows),
            "seconds": seconds,
            "p50": micros[len(rows) // 2],
            "p99": micros[len(rows) * 99 // 100],
            "refused": sum(row[1] != "200" for row in rows),
            "socket": int(failed[1]),
        }

    def run(self, connections: int, seconds: int) -> Sample:
        before = upstream_requests(self.site.upstream_port)
        report = (self.h2load if self.site.workload.is_http2 else self.wrk)(connections, seconds)
        forwarded = upstream_requests(self.site.upstream_port) - before - 1  # less our own query
        self.position += int(report["requests"]) + connections + 1  # and those left in flight

        if self.expected == 200:  # nothing refused, and all reached an upstream that only says 200
            correct = report["refused"] == 0 and forwarded >= report["requests"]
        else:
            correct = report["unexpected"] == 0 and forwarded == 0
        if not correct or report["socket"] or not report["requests"]:
            raise BenchError(f"expected only {self.expected}; {forwarded} forwarded, {report}")
        return report


def costs_in_turn(sites: dict[int, Site], rounds: int = 15) -> dict[int, float]:
    """The median µs of CPU a request of running proxies, by pid."""
    loads = {pid: Load(site) for pid, site in sites.items()}
    costs: dict[int, list[float]] = {pid: [] for pid in sites}
    with pinned(LOAD_CORE):
        for pid in [*sites] * rounds:
            before = sum(cpu_seconds([pid]))
            requests = loads[pid].run(CONNECTIONS, 1)["requests"]
            costs[pid].append((sum(cpu_seconds([pid])) - before) / requests * 1e6)
    return {pid: statistics.median(samples) for pid, samples in costs.items()}


def check_refusals(site: Site) -> None:
    issuer = site.issuer
    valid = issuer.hot[0]  # already accepted once, so a cache may hold it
    bad_tokens = {
        "no token": None,
        "a tampered payload": swap_signature(issuer.mint(sub="admin"), valid),
        "a tampered signature": swap_signature(valid, issuer.hot[1]),
        "an expired token": issuer.mint(exp=int(time.time()) - 3600),
        "a wrong audience": issuer.mint(aud="other-api"),
        "a missing scope": issuer.mint(scope="invoices:read"),
    }
    for fault, token in bad_tokens.items():
        status, _ = get(site.port, token, is_tls=site.workload.is_http2)
        if status not in (401, 403, 410):
            raise BenchError(f"answered {status} to {fault}")


def measure(proxy: Proxy, site: Site, seconds: int) -> Sample:
    load, argv = Load(site), proxy.argv(proxy.write_config(site))
    cores, token = (PROXY_CORE, LOAD_CORE)[: site.workload.workers], site.issuer.hot[0]
    with serving(argv, cores, site.port, token, site.workload.is_http2) as (pid, start_seconds):
        pids = process_tree(pid)
        rss_idle = rss_mib(pids)
        if proxy.checks:
            check_refusals(site)
        load.run(CONNECTIONS, 1)  # warm-up
        before = cpu_seconds(pids)
        busy = load.run(CONNECTIONS, seconds)
        user, system = (now - then for now, then in zip(cpu_seconds(pids), before, strict=True))
        rss_load = rss_mib(pids)
        single = load.run(1, 1)["p50"] if site.workload is WORKLOADS["hot"] else math.nan
    return {
        "cpu_us": (user + system) / busy["requests"] * 1e6,
        "user_us": user / busy["requests"] * 1e6,  # the part of cpu_us spent outside the kernel
        "req_per_s": busy["requests"] / busy["seconds"],
        "p50_us": busy["p50"],
        "p99_us": busy["p99"],
        "p50_1conn_us": single,
        "rss_idle_mib": rss_idle,
        "rss_load_mib": rss_load,
        "start_ms": start_seconds * 1e3,
        # Well under 100: the load side, or another program, limited req_per_s.
        "busy_pct": (user + system) / busy["seconds"] * 100,
    }


def run(proxies: Sequence[Proxy], workloads: Sequence[str], rounds: int, seconds: int) -> Results:
    cases = [(p, w) for w in workloads for p in proxies if w in p.workloads]
    results: Results = {(proxy.name, workload): [] for proxy, workload in cases}
    with pinned(LOAD_CORE), tempfile.TemporaryDirectory(prefix="peers-") as root:
        upstream_port = free_port()
        upstream = nginx_argv(nginx_upstream(Path(root), upstream_port))
        with serving(upstream, [LOAD_CORE], upstream_port):
            for number in range(1, rounds + 1):
                print(f"round {number} of {rounds}", file=sys.stderr)
                for proxy, workload in random.Random(number).sample(cases, len(cases)):
                    directory = Path(tempfile.mkdtemp(dir=root))
                    issuer = issuer_of(proxy.tokens)
                    site = Site(directory, free_port(), upstream_port, issuer, WORKLOADS[workload])
                    try:
                        sample = measure(proxy, site, seconds)
                    except BenchError as error:
                        raise BenchError(f"{proxy.name}, {workload}: {error}") from error
                    results[proxy.name, workload].append(sample)
                    shutil.rmtree(directory)
    return results
