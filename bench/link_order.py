#!/usr/bin/env python3
"""Write link/usual.ld: the functions that a plain sidecar runs, as valgrind sees them.

A list that has fallen behind costs some resident memory and nothing else.
"""

import re
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from load import Load, check_refusals
from parts import Ground
from processes import free_port, serving
from proxies import PROXIES, Site, capgate_binary, tool
from settings import CONNECTIONS, LOAD_CORE, PROXY_CORE
from tokens import issuer_of

OUTPUT = Path(__file__).resolve().parents[1] / "link/usual.ld"


def functions_run(ground: Ground, name: str) -> Iterator[str]:
    proxy = next(proxy for proxy in PROXIES if proxy.name == name)
    directory = Path(tempfile.mkdtemp(dir=ground.root))
    site = Site(directory, free_port(), ground.upstream_port, issuer_of(proxy.tokens))
    argv = [tool("valgrind"), "--tool=callgrind", "--demangle=no", "--compress-strings=no"]
    argv += [f"--callgrind-out-file={directory}/calls", *proxy.argv(proxy.write_config(site))]
    with serving(argv, [PROXY_CORE, LOAD_CORE], site.port, site.issuer.hot[0]) as (pid, _):
        check_refusals(site)
        Load(site).run(CONNECTIONS, 7)  # past a round of housekeeping
        subprocess.run([tool("callgrind_control"), "-d", str(pid)], check=True, capture_output=True)
    return iter(re.findall(r"^fn=([^'\n]+)", (directory / "calls.1").read_text(), re.MULTILINE))


def pattern(symbol: str) -> str:
    """Without the hashes, which change with every build."""
    symbol = re.sub(r"(17h[0-9a-f]{16}E|\.llvm\.).*", "17h*", symbol)
    return re.sub(r"Cs[0-9a-zA-Z]{9,11}_", "Cs*_", symbol) if symbol.startswith("_R") else symbol


def main() -> None:
    ours = set(subprocess.check_output([tool("nm"), "-j", capgate_binary()], text=True).split())
    with tempfile.TemporaryDirectory() as root:
        ground = Ground(Path(root), lists_tokens=False)
        with ground.upstream:
            ground.start_upstream()
            run = {*functions_run(ground, "capgate"), *functions_run(ground, "capgate-jwt")}
    lines = "".join(f"*(.text*.{name})\n" for name in sorted(set(map(pattern, run & ours))))
    OUTPUT.write_text(
        f"/* Written by bench/link_order.py. */\nSECTIONS {{ .text.usual : {{\n{lines}}} }}"
        " INSERT BEFORE .text;\n"
    )


if __name__ == "__main__":
    main()
