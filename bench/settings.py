"""What every part of the benchmark agrees on."""

HOST = "127.0.0.1"
PORTS = range(18000, 19000)
PROXY_CORE, LOAD_CORE = 0, 1
CONNECTIONS = 64
BODY = '{"ok":true}'

ISSUER, AUDIENCE, SCOPE = "https://issuer.example", "orders-api", "orders:read"
FORWARDED_CLAIMS = ("sub", "iss", "jti", "scope")  # sent upstream as x-auth-<claim>
RATE_LIMIT = 1_000_000  # per second: always checked, never reached
HOT_TOKENS = 1_000
CACHE_SIZE = 4_096  # give a proxy's token cache this size, or "cold" is not cold
COLD_TOKENS = 4 * CACHE_SIZE
WORKLOADS = {"hot": 200, "cold": 200, "forged": 401}  # name -> expected status

Sample = dict[str, float]
Results = dict[tuple[str, str], list[Sample]]  # (proxy, workload) -> one sample a round


class BenchError(Exception):
    """The measurement cannot be trusted, or cannot be made."""
