#!/usr/bin/env python3
"""Measure reverse proxies, with and without token checks, on one core.

    wrk (core 1) -> proxy, one worker (core 0) -> nginx upstream (core 1)

Everything is HTTP/1.1 with keep-alive on 127.0.0.1, without TLS. Each sample
starts a fresh proxy; rounds interleave the proxies; the table shows medians.
The primary figure is proxy CPU time per request. A wrong status or a socket
error aborts the run. Needs Linux, two cores, pyjwt and cryptography.

Workloads:
    hot     1,000 valid tokens, reused
    cold    valid tokens in a cycle four times longer than CACHE_SIZE, so that
            an LRU or FIFO cache of that size never holds the next one
    forged  the cold tokens with well-formed but wrong signatures; expects 401
"""

import argparse
import json
import signal
import statistics
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from load import run
from proxies import PROXIES
from settings import WORKLOADS, BenchError, Results, Sample


def medians(samples: Sequence[Sample]) -> Sample:
    return {figure: statistics.median(s[figure] for s in samples) for figure in samples[0]}


def table(results: Results) -> str:
    """A Markdown table of the medians, with the range of the primary figure."""
    figures = list(next(iter(results.values()))[0])
    rows = [["proxy", "workload", *figures, "cpu_us range"]]
    for case, samples in results.items():
        cells = [f"{v:.1f}" if v < 1000 else f"{v:.0f}" for v in medians(samples).values()]
        cpu = [sample["cpu_us"] for sample in samples]
        rows.append([*case, *cells, f"{min(cpu):.1f}-{max(cpu):.1f}"])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in rows)


def verdicts(results: Results) -> Iterator[str]:
    """capgate's figures against its targets, for the cases that were measured."""
    if ("capgate", "hot") not in results:
        return
    ours = medians(results["capgate", "hot"])
    checks = [("memory under load, MiB", ours["rss_load_mib"], 20.0)]
    if ("nginx", "hot") in results:
        ratio = ours["cpu_us"] / medians(results["nginx", "hot"])["cpu_us"]
        checks.append(("CPU a request over nginx's", ratio, 1.1))
    for name, value, most in checks:
        yield f"{name}: {value:.2f}, at most {most}: {'met' if value <= most else 'MISSED'}"


def main() -> None:
    names = [proxy.name for proxy in PROXIES]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--proxies", nargs="+", choices=names, default=names)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--seconds", type=int, default=3, help="length of each measured run")
    parser.add_argument("--json", type=Path, help="also write every sample to this file")
    args = parser.parse_args()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # unwind, so that servers are stopped

    chosen = [proxy for proxy in PROXIES if proxy.name in args.proxies]
    try:
        results = run(chosen, args.workloads, args.rounds, args.seconds)
    except BenchError as error:
        sys.exit(f"error: {error}")
    if not results:
        parser.error("a proxy that checks no token only runs the hot workload")
    print(table(results), *verdicts(results), sep="\n")
    if args.json:
        records = [{"proxy": p, "workload": w, "samples": s} for (p, w), s in results.items()]
        args.json.write_text(json.dumps(records, indent=1))


if __name__ == "__main__":
    main()
