"""Drives wrk or h2load through a proxy, and checks the answers."""

import contextlib
import json
import re
import signal
import statistics
import subprocess
import time
from collections.abc import Sequence

from processes import cpu_seconds, pinned, process_tree, upstream_requests
from proxies import Site, tool, write
from settings import (
    CACHE_SIZE,
    CLIENT_HEADERS,
    CONNECTIONS,
    HOST,
    LOAD_CORE,
    MIB,
    SINGLE_USE_REQUESTS,
    WORKLOADS,
    BenchError,
    Sample,
)
from tokens import HOLDER

SLICE_SECONDS = 0.1

WRK_SCRIPT = r"""
local requests, threads, position, start_again_at = {}, {}, 0, 0
unexpected = 0

function setup(thread) table.insert(threads, thread) end

function init(args)  -- heads sent so far, heads that are sent only once, the expected status
  local body = io.open("body"):read("*a")
  for head in io.lines("heads") do
    requests[#requests + 1] = head:gsub("\t", "\r\n") .. body
  end
  position, start_again_at = tonumber(args[1]), tonumber(args[2])
  if position > #requests then
    position = start_again_at + (position - start_again_at) % (#requests - start_again_at)
  end
  local expected = tonumber(args[3])
  -- Reading responses slows wrk down, so 200s are checked by counters instead.
  if expected == 200 then response = nil else
    response = function(status) if status ~= expected then unexpected = unexpected + 1 end end
  end
end

function request()
  if position == #requests then position = start_again_at end
  if position == #requests then
    wrk.thread:stop()
    return ""
  end
  position = position + 1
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


def request_head(site: Site, token: str) -> str:
    workload, host = site.workload, f"{HOST}:{site.port}"
    headers = {"host": host, "authorization": f"Bearer {token}"} | CLIENT_HEADERS | workload.headers
    if workload.tokens == "bound":
        proof = HOLDER.proof(token, f"http://{host}{workload.path}")
        headers |= {"authorization": f"DPoP {token}", "dpop": proof}
    if workload.body:
        headers |= {"content-type": "application/json", "content-length": str(len(workload.body))}
    lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
    return f"{'POST' if workload.body else 'GET'} {workload.path} HTTP/1.1\r\n{lines}\r\n"


class Load:
    """Successive runs that continue through one workload's tokens."""

    def __init__(self, site: Site) -> None:
        self.site, self.expected, self.position, self.runs = site, site.workload.status, 0, 0
        tokens: list[str] = getattr(site.issuer, site.workload.tokens)
        # wrk holds each request whole.
        self.tokens = tokens[:CONNECTIONS] if len(site.workload.body) >= MIB else tokens
        write(site.dir / "load.lua", WRK_SCRIPT)
        write(site.dir / "body", site.workload.body)
        if not site.workload.is_single_use:
            self.write_heads(self.tokens)

    def write_heads(self, tokens: Sequence[str]) -> None:
        heads = (request_head(self.site, token).replace("\r\n", "\t") for token in tokens)
        write(self.site.dir / "heads", "\n".join(heads))

    def wrk_arguments(self) -> list[int]:
        if self.site.workload.is_single_use:
            numbers = range(self.runs * SINGLE_USE_REQUESTS, (self.runs + 1) * SINGLE_USE_REQUESTS)
            self.write_heads([self.tokens[number % len(self.tokens)] for number in numbers])
            self.runs += 1
            return [0, SINGLE_USE_REQUESTS, self.expected]
        # A cache may resist a cycle by keeping what came first. So that is never sent again.
        sent_once = CACHE_SIZE if self.site.workload.tokens == "cold" else 0
        return [self.position, sent_once, self.expected]

    def start(self, connections: int, seconds: int) -> subprocess.Popen[str]:
        place = f"{HOST}:{self.site.port}{self.site.workload.path}"
        if self.site.workload.is_http2:
            # Eight streams a connection. h2load can send only one token.
            line = f"-c{connections // 8} -m8 -D{seconds} --log-file h2.log https://{place}"
            argv = [tool("h2load"), *line.split()]
            headers = CLIENT_HEADERS | {"authorization": f"Bearer {self.tokens[0]}"}
            argv += [f"--header={name}: {value}" for name, value in headers.items()]
        else:
            line = f"-t1 -c{connections} -d{seconds}s --timeout 10s -s load.lua http://{place} --"
            argv = [tool("wrk"), *line.split(), *map(str, self.wrk_arguments())]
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
    if loads[0].site.workload is WORKLOADS["introspect"]:
        answered *= 2  # the upstream is the issuer too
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
