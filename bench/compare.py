#!/usr/bin/env python3
"""Compare capgate binaries in paired rounds.

Each round starts a fresh process of every binary, and the load moves between them ten times a
second, so that all meet the same noise from the host. A binary's ratio is the median, over the
rounds, of its CPU a request over that of the first binary in the same round.

docs/benchmark.md describes the workloads.
"""

import argparse
import os
import signal
import sys
from pathlib import Path

from proxies import Proxy, argv_of, capgate_config
from report import table
from rounds import run
from settings import WORKLOADS, BenchError


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("baseline", type=Path, help="the binary that the others are held against")
    parser.add_argument("others", type=Path, nargs="+", metavar="binary")
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=["hot"])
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

    # The number keeps names apart, so that a binary given twice shows the noise.
    proxies = [
        Proxy(f"{number}: {binary}", capgate_config, argv_of(binary), args.workloads)
        for number, binary in enumerate(binaries, 1)
    ]
    try:
        results = run(proxies, args.workloads, args.rounds, args.seconds)
    except BenchError as error:
        sys.exit(f"error: {error}")
    print(table(results))


if __name__ == "__main__":
    main()
