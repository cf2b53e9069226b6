"""What every part of the benchmark agrees on."""

from dataclasses import dataclass, field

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
CACHE_SIZE = 4_096  # give a proxy's token cache this size, or a new token may be found in it
COLD_TOKENS = 5 * CACHE_SIZE
SINGLE_USE_REQUESTS = COLD_TOKENS // 2  # in one run, of which a round has two
PACED_PER_SECOND = 1_000

# With the host and the token, the ten headers of a client library that writes in lower case.
CLIENT_HEADERS = {
    "user-agent": "orders-client/2.4.1 (linux; x86_64)",
    "accept": "application/json",
    "accept-encoding": "gzip, deflate, br",
    "accept-language": "en-US,en;q=0.9",
    "cache-control": "no-cache",
    "x-client-version": "2.4.1",
    "x-correlation-id": "7b0e4c1a-52d9-4f36-9a8e-3c6d1f20b5e7",
    "x-tenant": "acme-eu-west",
}

MCP_HEADERS = {
    "accept": "application/json, text/event-stream",
    "mcp-protocol-version": "2026-07-28",
    "mcp-method": "tools/call",
    "mcp-name": "search",
}


@dataclass(frozen=True)
class Workload:
    title: str
    tokens: str = "hot"  # which of an issuer's lists
    issuer: str = "RS256"  # a JWT algorithm, "HearthNet" or "opaque"
    status: int = 200
    path: str = "/orders/42"
    body: str = ""  # makes it a POST
    headers: dict[str, str] = field(default_factory=dict)  # laid over CLIENT_HEADERS
    is_http2: bool = False  # and over TLS
    is_single_use: bool = False  # no request is sent twice
    uses_redis: bool = False
    workers: int = 1


def call_body(size: int) -> str:
    start = f'{{"capability":"{CAPABILITY}","params":{{"corpus":"public"}},"input":{{"query":"'
    return start.ljust(size - 3, "q") + '"}}'


def tool_call_body(size: int) -> str:
    start = '{"jsonrpc":"2.0","id":1,"method":"tools/call",'
    start += '"params":{"name":"search","arguments":{"query":"'
    return start.ljust(size - 4, "q") + '"}}}'


WORKLOADS = {
    "hot": Workload("Token seen before"),
    "cold": Workload("New RS256 token", "cold"),
    "forged": Workload("Forged RS256 token", "forged", status=401),
    "cold-es256": Workload("New ES256 token", "cold", "ES256"),
    "cold-eddsa": Workload("New EdDSA token", "cold", "EdDSA"),
    "forged-eddsa": Workload("Forged EdDSA token", "forged", "EdDSA", 401),
    "connect": Workload("A new connection each", headers={"connection": "close"}),
    "download": Workload("1 MiB down", path="/large"),
    "upload": Workload("1 MiB up", path="/upload", body="x" * MIB),
    "redis": Workload("A rate kept in Redis", uses_redis=True),
    "dpop": Workload("DPoP proof, ES256", "bound", is_single_use=True),
    "opaque": Workload("Opaque token, answer cached", issuer="opaque"),
    "introspect": Workload("New opaque token", "cold", "opaque", is_single_use=True),
    "one-shot": Workload("One-shot RS256 token", "cold", is_single_use=True),
    "call": Workload(
        "HearthNet call of 1 KiB", "budgeted", "HearthNet", 200, "/bus/v1/call", call_body(1024)
    ),
    "tool": Workload(
        "MCP tool call of 1 KiB", path="/mcp", body=tool_call_body(1024), headers=MCP_HEADERS
    ),
    "h2": Workload("TLS and HTTP/2", is_http2=True),
    "workers": Workload("Two workers", workers=2),
}

Sample = dict[str, float]
Results = dict[tuple[str, str], list[Sample]]  # (proxy, workload) -> one sample a round


class BenchError(Exception):
    """The measurement cannot be trusted, or cannot be made."""
