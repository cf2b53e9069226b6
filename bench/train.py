#!/usr/bin/env python3
"""Run each load of the benchmark through the binary in BENCH_BINARY, and stop it cleanly.

An instrumented binary writes its profile as it exits. bench/guided-build calls this.
"""

import contextlib
import os
import signal
import sys
import tempfile
from pathlib import Path

from load import Load
from processes import serving
from proxies import PROXIES, Proxy, Site, capgate_argv
from rounds import site_maker
from settings import CONNECTIONS, BenchError


def train(proxy: Proxy, site: Site) -> None:
    argv, cores = proxy.argv(proxy.write_config(site)), sorted(os.sched_getaffinity(0))
    with serving(argv, cores, site.port, site.issuer.hot[0], site.workload.is_http2) as (pid, _):
        Load(site).run(CONNECTIONS, 2)
        os.kill(pid, signal.SIGTERM)
        os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT)


def main() -> None:
    cases = [(it, name) for it in PROXIES if it.argv is capgate_argv for name in it.workloads]
    with tempfile.TemporaryDirectory() as root, contextlib.ExitStack() as stack:
        site_for = site_maker(stack, Path(root), with_redis=True)
        for proxy, workload in cases:
            train(proxy, site_for(workload))


if __name__ == "__main__":
    try:
        main()
    except BenchError as error:
        sys.exit(f"error: {error}")
