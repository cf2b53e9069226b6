"""Drives wrk through a proxy, checks the answers, and takes the samples."""

import json
import random
import shutil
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

function init(args)  -- token file, first token, expected status
  for token in io.lines(args[1]) do
    requests[#requests + 1] = wrk.format("GET", "/orders/42", {Authorization = "Bearer " .. token})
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
    """Successive wrk runs that continue through one workload's tokens."""

    def __init__(self, site: Site, workload: str) -> None:
        self.site = site
        self.expected = WORKLOADS[workload]
        self.script = write(site.dir / "load.lua", WRK_SCRIPT)
        self.tokens = write(site.dir / "tokens", "\n".join(getattr(site.issuer, workload)))
        self.position = 0

    def run(self, connections: int, seconds: int) -> dict[str, float]:
        argv = [
            tool("wrk"),
            "-t1",
            f"-c{connections}",
            f"-d{seconds}s",
            "-s",
            str(self.script),
            f"http://{HOST}:{self.site.port}",
            "--",
            str(self.tokens),
            str(self.position),
            str(self.expected),
        ]
        before = upstream_requests(self.site.upstream_port)
        output = subprocess.check_output(argv, text=True, timeout=seconds + 30)
        forwarded = upstream_requests(self.site.upstream_port) - before - 1  # less our own query
        report: dict[str, float] = json.loads(output.splitlines()[-1])
        self.position += int(report["requests"]) + connections + 1  # and those left in flight

        if self.expected == 200:  # nothing refused, and all reached an upstream that only says 200
            correct = report["refused"] == 0 and forwarded >= report["requests"]
        else:
            correct = report["unexpected"] == 0 and forwarded == 0
        if not correct or report["socket"] or not report["requests"]:
            raise BenchError(f"expected only {self.expected}; {forwarded} forwarded, {report}")
        return report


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
        status, _ = get(site.port, token)
        if status not in (401, 403, 410):
            raise BenchError(f"answered {status} to {fault}")


def measure(proxy: Proxy, workload: str, site: Site, seconds: int) -> Sample:
    load = Load(site, workload)
    argv = proxy.argv(proxy.write_config(site))
    with serving(argv, PROXY_CORE, site.port, site.issuer.hot[0]) as (pid, start_seconds):
        pids = process_tree(pid)
        rss_idle = rss_mib(pids)
        if proxy.checks:
            check_refusals(site)
        load.run(CONNECTIONS, 1)  # warm-up
        before = cpu_seconds(pids)
        busy = load.run(CONNECTIONS, seconds)
        user, system = (now - then for now, then in zip(cpu_seconds(pids), before, strict=True))
        rss_load = rss_mib(pids)
        single = load.run(1, 1)
    return {
        "cpu_us": (user + system) / busy["requests"] * 1e6,
        "user_us": user / busy["requests"] * 1e6,  # the part of cpu_us spent outside the kernel
        "req_per_s": busy["requests"] / busy["seconds"],
        "p50_us": busy["p50"],
        "p99_us": busy["p99"],
        "p50_1conn_us": single["p50"],
        "rss_idle_mib": rss_idle,
        "rss_load_mib": rss_load,
        "start_ms": start_seconds * 1e3,
        # Well under 100: the load side, or another program, limited req_per_s.
        "busy_pct": (user + system) / busy["seconds"] * 100,
    }


def run(proxies: Sequence[Proxy], workloads: Sequence[str], rounds: int, seconds: int) -> Results:
    """Measure each proxy on each workload. One that checks no token only runs "hot"."""
    cases = [(p, w) for w in workloads for p in proxies if p.checks or w == "hot"]
    results: Results = {(proxy.name, workload): [] for proxy, workload in cases}
    with pinned(LOAD_CORE), tempfile.TemporaryDirectory(prefix="peers-") as root:
        upstream_port = free_port()
        upstream = nginx_argv(nginx_upstream(Path(root), upstream_port))
        with serving(upstream, LOAD_CORE, upstream_port):
            for number in range(1, rounds + 1):
                print(f"round {number} of {rounds}", file=sys.stderr)
                for proxy, workload in random.Random(number).sample(cases, len(cases)):
                    directory = Path(tempfile.mkdtemp(dir=root))
                    issuer = issuer_of(proxy.tokens)
                    site = Site(directory, free_port(), upstream_port, issuer)
                    try:
                        sample = measure(proxy, workload, site, seconds)
                    except BenchError as error:
                        raise BenchError(f"{proxy.name}, {workload}: {error}") from error
                    results[proxy.name, workload].append(sample)
                    shutil.rmtree(directory)
    return results
