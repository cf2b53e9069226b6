#!/usr/bin/env python3
"""Compare capgate binaries in paired rounds, with HearthNet tokens.

Each round starts a fresh process of every binary, and the load moves between them ten times a
second, so that all meet the same noise from the host. A binary's ratio is the median, over the
rounds, of its CPU a request over that of the first binary in the same round.

The default workload is a token seen before, with ordinary client headers. run.py describes the
others.
"""

import argparse
import os
import signal
import statistics
import sys
from collections.abc import Sequence
from pathlib import Path

from load import run
from proxies import Proxy, capgate_hearthnet
from report import markdown, medians
from settings import WORKLOADS, BenchError, Sample


def proxy_of(number: int, binary: Path) -> Proxy:
    """The number keeps names apart, so that a binary given twice shows the noise."""

    def argv(config: Path) -> list[str]:
        return [str(binary.resolve()), "run", "--config", str(config)]

    return Proxy(f"{number}: {binary}", capgate_hearthnet, argv, "HearthNet", list(WORKLOADS))


def row(name: str, samples: Sequence[Sample], baseline: Sequence[Sample]) -> list[str]:
    pairs = zip(samples, baseline, strict=True)
    ratios = [ours["cpu_us"] / theirs["cpu_us"] for ours, theirs in pairs]
    median = medians(samples)
    return [
        name,
        f"{median['cpu_us']:.1f}",
        f"{statistics.median(ratios):.3f}",
        f"{min(ratios):.2f}-{max(ratios):.2f}",
        f"{median['rss_load_mib']:.1f}",
        f"{median['private_load_mib']:.1f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("baseline", type=Path, help="the binary that the others are held against")
    parser.add_argument("others", type=Path, nargs="+", metavar="binary")
    parser.add_argument("--workload", choices=WORKLOADS, default="ordinary")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--seconds", type=int, default=2, help="of load a round, for the CPU time")
    args = parser.parse_args()
    binaries: list[Path] = [args.baseline, *args.others]
    for binary in binaries:
        if not (binary.is_file() and os.access(binary, os.X_OK)):
            parser.error(f"{binary} is not an executable file")
    if min(args.rounds, args.seconds) < 1:
        parser.error("--rounds and --seconds must be at least 1")
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # unwind, so that servers are stopped

    proxies = [proxy_of(number, binary) for number, binary in enumerate(binaries, 1)]
    try:
        results = run(proxies, [args.workload], args.rounds, args.seconds)
    except BenchError as error:
        sys.exit(f"error: {error}")
    baseline = results[proxies[0].name, args.workload]
    heading = ["binary", "CPU a request, µs", "ratio", "range", "resident, MiB", "private, MiB"]
    rows = [row(name, samples, baseline) for (name, _), samples in results.items()]
    print(markdown(heading, rows))


if __name__ == "__main__":
    main()
