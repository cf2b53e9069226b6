#!/usr/bin/env python3
"""Run the simulations of revocation at full size. A broken rule exits 1.

fleet     rounds and messages until 1,000 sidecars agree
renewals  the largest set that a million renewals of one-minute tokens leave
seeds     many small fleets, each through its own random trouble
"""

import argparse
import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
MIB = 1 << 20


def figures_of(test: str, variable: str, size: int) -> list[dict[str, Any]]:
    """Run one unit test at this size, and return the figures that it prints."""
    argv = ["cargo", "test", "--lib", "--", "--exact", test, "--show-output"]
    environment = os.environ | {variable: str(size)}
    done = subprocess.run(argv, cwd=ROOT, env=environment, capture_output=True, text=True)
    if done.returncode != 0 or "1 passed" not in done.stdout:
        sys.exit(f"{done.stderr}{done.stdout}error: {test} did not pass")
    lines = (line.partition("figures: ") for line in done.stdout.splitlines())
    return [json.loads(text) for _, found, text in lines if found]


def fleet(args: argparse.Namespace) -> Iterator[str]:
    test = "gossip::simulation::tests::a_large_fleet_converges"
    for stage in figures_of(test, "CAPGATE_SIDECARS", args.sidecars):
        messages = ", ".join(f"{count:,} {kind}" for kind, count in stage["messages"].items())
        yield (
            f"{stage['sidecars']:,} sidecars, {stage['stage']}: {stage['seconds']} s, "
            f"rounds {stage['rounds']:.0f}; {messages}"
        )


def renewals(args: argparse.Namespace) -> Iterator[str]:
    test = "revocation_store::steady_load::renewals_leave_no_more_than_the_margin_explains"
    (run,) = figures_of(test, "CAPGATE_RENEWALS", args.renewals)
    largest = run["largest"]
    yield f"{run['renewals']:,} renewals, {run['per_second']:,} a second"
    yield (
        f"at most {largest['records']:,} records in memory and {largest['rows']:,} on disk; "
        f"the margin explains {run['most_records']:,}"
    )
    yield (
        f"database at most {largest['database_bytes'] / MIB:.1f} MiB "
        f"(limit {run['most_database_bytes'] / MIB:.1f}), "
        f"write-ahead log at most {largest['log_bytes'] / MIB:.1f} MiB"
    )


def seeds(args: argparse.Namespace) -> Iterator[str]:
    test = "gossip::simulation::tests::every_rule_holds_through_random_trouble"
    figures_of(test, "CAPGATE_SEEDS", args.seeds)
    yield f"every rule held for {args.seeds:,} seeds"


PARTS: dict[str, Callable[[argparse.Namespace], Iterator[str]]] = {
    "fleet": fleet,
    "renewals": renewals,
    "seeds": seeds,
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    for name, default in {"sidecars": 1000, "renewals": 1_000_000, "seeds": 1000}.items():
        parser.add_argument(f"--{name}", type=int, default=default, help=f"default: {default}")
    args = parser.parse_args()
    if min(args.sidecars, args.renewals, args.seeds) < 1:
        parser.error("every size must be at least 1")
    for name in args.parts:
        for line in PARTS[name](args):
            print(line, flush=True)


if __name__ == "__main__":
    main()
