#!/usr/bin/env python3
"""Measure reverse proxies, with and without token checks, on one core.

    wrk (core 1) -> proxy, one worker (core 0) -> nginx upstream (core 1)

Everything but h2 is HTTP/1.1 with keep-alive on 127.0.0.1, without TLS. Each sample
starts a fresh proxy; within a round the load moves from proxy to proxy ten times a second;
the table shows medians.
The primary figure is proxy CPU time per request. A wrong status or a socket
error aborts the run. Needs Linux, two cores and requirements.txt.

Workloads:
    hot     1,000 valid tokens, reused
    ordinary    as hot, with seven more headers in lower case
    cold    valid tokens in a cycle four times longer than CACHE_SIZE, so that
            an LRU or FIFO cache of that size never holds the next one.
            capgate's is neither; see docs/benchmark.md
    forged  the cold tokens with well-formed but wrong signatures; expects 401
    call    a HearthNet call of 1 KiB, by tokens with a constraint, a rate and a total
    tool    an MCP tool call of 1 KiB. Only capgate-mcp reads it
    h2      TLS 1.3 and HTTP/2, by h2load
    download, upload    a body of 1 MiB
    workers two workers, on both cores
"""

import argparse
import json
import signal
import sys
from pathlib import Path

from load import run
from proxies import PROXIES
from report import chart, table, verdicts
from settings import WORKLOADS, BenchError


def main() -> None:
    names = [proxy.name for proxy in PROXIES]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--proxies", nargs="+", choices=names, default=names)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--seconds", type=int, default=2, help="of load a round, for the CPU time")
    parser.add_argument("--json", type=Path, help="also write every sample to this file")
    parser.add_argument("--chart", type=Path, help="also draw a chart, as SVG or PNG")
    args = parser.parse_args()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # unwind, so that servers are stopped

    chosen = [proxy for proxy in PROXIES if proxy.name in args.proxies]
    try:
        results = run(chosen, args.workloads, args.rounds, args.seconds)
    except BenchError as error:
        sys.exit(f"error: {error}")
    if not results:
        parser.error("none of these proxies runs any of these workloads")
    print(table(results), *verdicts(results), sep="\n")
    if args.chart:
        chart(results, args.chart)
    if args.json:
        records = [{"proxy": p, "workload": w, "samples": s} for (p, w), s in results.items()]
        args.json.write_text(json.dumps(records, indent=1))


if __name__ == "__main__":
    main()
