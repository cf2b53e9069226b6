"""Drives wrk or h2load through a proxy, checks the answers, and takes the samples."""

import contextlib
import json
import math
import random
import re
import shutil
import signal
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
    private_mib,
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

SLICE_SECONDS = 0.1

WRK_SCRIPT = """
local requests, threads, position = {}, {}, 0
unexpected = 0

function setup(thread) table.insert(threads, thread) end

function init(args)  -- token file, first token, expected status, body file
  local body = io.open(args[4]):read("*a")
  for token in io.lines(args[1]) do
    local headers = {Authorization = "Bearer " .. token}
    -- wrk.format leaves out the headers of the command line when it is given others.
    for name, value in pairs(wrk.headers) do headers[name] = value end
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

    def start(self, connections: int, seconds: int) -> subprocess.Popen[str]:
        place = f"{HOST}:{self.site.port}{self.site.workload.path}"
        if self.site.workload.is_http2:
            # Eight streams a connection. h2load can send only one token.
            line = f"-c{connections // 8} -m8 -D{seconds} --log-file h2.log https://{place} -H"
            argv = [tool("h2load"), *line.split(), f"authorization: Bearer {self.tokens[0]}"]
        else:
            line = f"-t1 -c{connections} -d{seconds}s --timeout 10s -s load.lua http://{place}"
            argv = [tool("wrk"), *f"{line} -- tokens {self.position} {self.expected} body".split()]
        for header in self.site.workload.headers:
            argv[1:1] = ["-H", header]
        return subprocess.Popen(argv, cwd=self.site.dir, text=True, stdout=subprocess.PIPE)

    def h2load_report(self, output: str) -> Sample:
        log = self.site.dir / "h2.log"
        rows = [row.split() for row in log.read_text().splitlines()]
        log.unlink()
        summary = re.search(r"finished in ([\d.]+)s.*?(\d+) failed", output, re.DOTALL)
        if not rows or not summary or "Application protocol: h2" not in output:
            raise BenchError(output)
        micros = sorted(int(row[2]) for row in rows)
        return {
            "requests": len(rows),
            "seconds": float(summary[1]),
            "p50": micros[len(rows) // 2],
            "p99": micros[len(rows) * 99 // 100],
            "refused": sum(row[1] != "200" for row in rows),
            "socket": int(summary[2]),
        }

    def report(self, output: str) -> Sample:
        is_http2 = self.site.workload.is_http2
        report = self.h2load_report(output) if is_http2 else json.loads(output.splitlines()[-1])
        self.position += int(report["requests"]) + CONNECTIONS + 1  # and those left in flight
        wrong = report["refused" if self.expected == 200 else "unexpected"]
        if wrong or report["socket"] or not report["requests"]:
            raise BenchError(f"expected only {self.expected} on port {self.site.port}: {report}")
        return report

    def run(self, connections: int, seconds: int) -> Sample:
        return run_in_slices([self], connections, seconds)[0]


def run_in_slices(loads: Sequence[Load], connections: int, seconds: int) -> list[Sample]:
    """One load runs at a time, and briefly, so that all meet the same noise from the host."""
    upstream_port, end = loads[0].site.upstream_port, time.monotonic() + seconds * len(loads) + 30
    before, clients = upstream_requests(upstream_port), []
    with contextlib.ExitStack() as stack:
        for load in loads:
            clients.append(stack.enter_context(load.start(connections, seconds * len(loads))))
            stack.callback(clients[-1].kill)
            clients[-1].send_signal(signal.SIGSTOP)
        while running := [client for client in clients if client.poll() is None]:
            if time.monotonic() > end:
                raise BenchError("a load did not end")
            for client in running:
                client.send_signal(signal.SIGCONT)
                time.sleep(SLICE_SECONDS)
                if len(running) > 1:
                    client.send_signal(signal.SIGSTOP)
        if failed := [client for client in clients if client.returncode]:
            raise BenchError(f"a load ended badly: {failed}")
        outputs = [client.communicate()[0] for client in clients]
    reports = [load.report(output) for load, output in zip(loads, outputs, strict=True)]
    forwarded = upstream_requests(upstream_port) - before - 1  # less our own query
    answered = sum(report["requests"] for report in reports)
    # Every 200 must have come from the upstream, and no refused request may have reached it.
    if forwarded < answered if loads[0].expected == 200 else forwarded > 0:
        raise BenchError(f"{forwarded} were forwarded: {reports}")
    return reports


def costs(loads: dict[int, Load], seconds: int) -> dict[int, Sample]:
    """CPU a request of running proxies, by pid."""
    before = {pid: cpu_seconds(process_tree(pid)) for pid in loads}
    reports, found = run_in_slices(list(loads.values()), CONNECTIONS, seconds), {}
    for pid, report in zip(loads, reports, strict=True):
        spent = zip(cpu_seconds(process_tree(pid)), before[pid], strict=True)
        user, system = ((now - then) / report["requests"] * 1e6 for now, then in spent)
        found[pid] = {"cpu_us": user + system, "user_us": user}
    return found


def costs_in_turn(sites: dict[int, Site]) -> dict[int, float]:
    """The median µs of CPU a request over 7 rounds, by pid."""
    loads = {pid: Load(site) for pid, site in sites.items()}
    with pinned(LOAD_CORE):
        rounds = [costs(loads, 2) for _ in range(7)]
    return {pid: statistics.median(found[pid]["cpu_us"] for found in rounds) for pid in sites}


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


def measure_alone(proxy: Proxy, load: Load, pid: int) -> Sample:
    """Everything but CPU time."""
    rss_idle = rss_mib(process_tree(pid))
    private_idle = private_mib(process_tree(pid))
    if proxy.checks:
        check_refusals(load.site)
    load.run(CONNECTIONS, 1)  # warm-up
    busy = load.run(CONNECTIONS, 1)
    rss_load = rss_mib(process_tree(pid))
    private_load = private_mib(process_tree(pid))
    single = load.run(1, 1)["p50"] if load.site.workload is WORKLOADS["hot"] else math.nan
    return {
        "req_per_s": busy["requests"] / busy["seconds"],
        "p50_us": busy["p50"],
        "p99_us": busy["p99"],
        "p50_1conn_us": single,
        "rss_idle_mib": rss_idle,
        "rss_load_mib": rss_load,
        "private_idle_mib": private_idle,
        "private_load_mib": private_load,
    }


def measure(sites: Sequence[tuple[Proxy, Site]], seconds: int) -> list[Sample]:
    """One round of one workload, with a fresh process of each proxy."""
    loads, samples = {}, {}
    with contextlib.ExitStack() as stack:
        for proxy, site in sites:
            argv, token = proxy.argv(proxy.write_config(site)), site.issuer.hot[0]
            cores = (PROXY_CORE, LOAD_CORE)[: site.workload.workers]
            server = serving(argv, cores, site.port, token, site.workload.is_http2)
            pid, start_seconds = stack.enter_context(server)
            loads[pid] = Load(site)
            try:
                samples[pid] = measure_alone(proxy, loads[pid], pid)
            except BenchError as error:
                raise BenchError(f"{proxy.name}, {site.workload.title}: {error}") from error
            samples[pid]["start_ms"] = start_seconds * 1e3
        return [cost | samples[pid] for pid, cost in costs(loads, seconds).items()]


def run(proxies: Sequence[Proxy], workloads: Sequence[str], rounds: int, seconds: int) -> Results:
    results: Results = {(p.name, w): [] for w in workloads for p in proxies if w in p.workloads}
    with pinned(LOAD_CORE), tempfile.TemporaryDirectory(prefix="peers-") as root:
        upstream_port = free_port()
        upstream = nginx_argv(nginx_upstream(Path(root), upstream_port))

        def site_of(proxy: Proxy, workload: str) -> Site:
            directory, issuer = Path(tempfile.mkdtemp(dir=root)), issuer_of(proxy.tokens)
            return Site(directory, free_port(), upstream_port, issuer, WORKLOADS[workload])

        with serving(upstream, [LOAD_CORE], upstream_port):
            for number in range(1, rounds + 1):
                print(f"round {number} of {rounds}", file=sys.stderr)
                order = random.Random(number).sample(proxies, len(proxies))
                for workload in dict.fromkeys(workload for _, workload in results):
                    sites = [(p, site_of(p, workload)) for p in order if workload in p.workloads]
                    for (proxy, site), sample in zip(sites, measure(sites, seconds), strict=True):
                        results[proxy.name, workload].append(sample)
                        shutil.rmtree(site.dir)
    return results
