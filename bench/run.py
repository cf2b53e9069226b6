#!/usr/bin/env python3
"""Measure reverse proxies, with and without token checks, on one core.

    wrk (core 1) -> proxy, one worker (core 0) -> nginx upstream (core 1)

Everything but h2 is HTTP/1.1 on 127.0.0.1, without TLS. A request has ten headers in lower
case, and every proxy is sent the same tokens, which are RS256 JWTs unless the workload says
otherwise. Each sample starts a fresh proxy. Within a round the load moves from proxy to proxy
ten times a second, and a ratio is the median of the rounds' ratios. A wrong status or a socket
error aborts the run. Needs Linux, two cores and requirements.txt.

docs/benchmark.md describes the workloads.
"""

import argparse
import json
import signal
import sys
from pathlib import Path

from proxies import PROXIES, baseline
from report import chart, latency_table, table, verdicts
from rounds import run
from settings import WORKLOADS, BenchError


def main() -> None:
    names = [proxy.name for proxy in PROXIES]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--proxies", nargs="+", choices=names, default=names)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--baseline", type=Path, help="also run this binary of commit 56a8ea5")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--seconds", type=int, default=2, help="of load a round, for the CPU time")
    parser.add_argument("--json", type=Path, help="also write every sample to this file")
    parser.add_argument("--chart", type=Path, help="also draw a chart, as SVG or PNG")
    args = parser.parse_args()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # unwind, so that servers are stopped

    chosen = [proxy for proxy in PROXIES if proxy.name in args.proxies]
    if args.baseline:
        chosen.insert(1, baseline(args.baseline))
    try:
        results = run(chosen, args.workloads, args.rounds, args.seconds)
    except BenchError as error:
        sys.exit(f"error: {error}")
    if not results:
        parser.error("none of these proxies runs any of these workloads")
    print(table(results), latency_table(results), "\n".join(verdicts(results)), sep="\n\n")
    if args.chart:
        chart(results, args.chart)
    if args.json:
        records = [{"proxy": p, "workload": w, "samples": s} for (p, w), s in results.items()]
        args.json.write_text(json.dumps(records, indent=1))


if __name__ == "__main__":
    main()
