"""What every part of the benchmark agrees on."""

from dataclasses import dataclass

HOST = "127.0.0.1"
PORTS = range(18000, 19000)
PROXY_CORE, LOAD_CORE = 0, 1
CONNECTIONS = 64
BODY = '{"ok":true}'
MIB = 1 << 20

ISSUER, AUDIENCE, SCOPE = "https://issuer.example", "orders-api", "orders:read"
CAPABILITY = "rag.query"
FORWARDED_CLAIMS = ("sub", "iss", "jti", "scope")  # sent upstream as x-auth-<claim>
RATE_LIMIT = 1_000_000  # per second: always checked, never reached
HOT_TOKENS = 1_000
CACHE_SIZE = 4_096  # give a proxy's token cache this size, or "cold" is not cold
COLD_TOKENS = 4 * CACHE_SIZE


@dataclass(frozen=True)
class Workload:
    title: str
    tokens: str = "hot"  # which of an issuer's lists
    status: int = 200
    path: str = "/orders/42"
    body: str = ""  # makes it a POST
    headers: tuple[str, ...] = ()  # besides the host and the token
    is_http2: bool = False  # and over TLS
    workers: int = 1


def call_body(size: int) -> str:
    start = f'{{"capability":"{CAPABILITY}","params":{{"corpus":"public"}},"input":{{"query":"'
    return start.ljust(size - 3, "q") + '"}}'


def tool_call_body(size: int) -> str:
    start = '{"jsonrpc":"2.0","id":1,"method":"tools/call",'
    start += '"params":{"name":"search","arguments":{"query":"'
    return start.ljust(size - 4, "q") + '"}}}'


MCP_HEADERS = (
    "accept: application/json, text/event-stream",
    "mcp-protocol-version: 2026-07-28",
    "mcp-method: tools/call",
    "mcp-name: search",
)

# What a client library adds to a request, in lower case as many write it.
ORDINARY_HEADERS = (
    "user-agent: orders-client/2.4.1 (linux; x86_64)",
    "accept: application/json",
    "accept-encoding: gzip, deflate, br",
    "accept-language: en-US,en;q=0.9",
    "cache-control: no-cache",
    "x-client-version: 2.4.1",
    "x-correlation-id: 7b0e4c1a-52d9-4f36-9a8e-3c6d1f20b5e7",
)

WORKLOADS = {
    "hot": Workload("seen before"),
    "ordinary": Workload("seen before, ordinary headers", headers=ORDINARY_HEADERS),
    "cold": Workload("new", "cold"),
    "forged": Workload("forged", "forged", 401),
    "call": Workload("1 KiB call, budgets", "budgeted", path="/bus/v1/call", body=call_body(1024)),
    "tool": Workload(
        "1 KiB tool call", path="/mcp", body=tool_call_body(1024), headers=MCP_HEADERS
    ),
    "h2": Workload("TLS and HTTP/2", is_http2=True),
    "download": Workload("1 MiB reply", path="/large"),
    "upload": Workload("1 MiB request", path="/upload", body="x" * MIB),
    "workers": Workload("two workers", workers=2),
}

Sample = dict[str, float]
Results = dict[tuple[str, str], list[Sample]]  # (proxy, workload) -> one sample a round


class BenchError(Exception):
    """The measurement cannot be trusted, or cannot be made."""
