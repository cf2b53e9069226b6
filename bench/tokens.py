"""Signing keys, and the tokens of each workload."""

import functools
import time
import uuid

import jwt
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ed25519, rsa

from settings import AUDIENCE, CAPABILITY, COLD_TOKENS, HOT_TOKENS, ISSUER, RATE_LIMIT, SCOPE


class Issuer:
    """A signing key and the tokens of each workload, minted on first use."""

    def __init__(self, alg: str) -> None:
        self.alg = alg
        self.key: ed25519.Ed25519PrivateKey | rsa.RSAPrivateKey
        if alg == "RS256":
            self.key = rsa.generate_private_key(public_exponent=65537, key_size=2048)
        else:
            self.key = ed25519.Ed25519PrivateKey.generate()

    def jwk(self) -> dict[str, object]:
        key = jwt.get_algorithm_by_name(self.alg).to_jwk(self.key.public_key(), as_dict=True)
        return {**key, "kid": "bench", "alg": self.alg}

    def pem(self) -> bytes:
        return self.key.public_key().public_bytes(
            serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
        )

    def mint(self, **overrides: object) -> str:
        """Return a new token whose signed part is about 430 bytes long."""
        now = int(time.time())
        claims = {
            "iss": ISSUER,
            "sub": f"service:{uuid.uuid4()}",
            "aud": AUDIENCE,
            "iat": now,
            "exp": now + 86_400,
            "jti": str(uuid.uuid4()),
            "scope": f"{SCOPE} orders:write invoices:read",
            "client_id": str(uuid.uuid4()),
        }
        return jwt.encode(claims | overrides, self.key, self.alg, headers={"kid": "bench"})

    @functools.cached_property
    def hot(self) -> list[str]:
        return [self.mint() for _ in range(HOT_TOKENS)]

    @functools.cached_property
    def cold(self) -> list[str]:
        return [self.mint() for _ in range(COLD_TOKENS)]

    @functools.cached_property
    def forged(self) -> list[str]:
        return [swap_signature(token, self.cold[i - 1]) for i, token in enumerate(self.cold)]


class HearthNetIssuer(Issuer):
    """The same claims in HearthNet's form. The signer is its own community's root."""

    def __init__(self) -> None:
        super().__init__("EdDSA")
        self.node_id = f"ed25519:{self.jwk()['x']}"

    def mint(self, **overrides: object) -> str:
        now = int(time.time())
        scope = overrides.pop("scope", f"{SCOPE} orders:write invoices:read")
        if isinstance(scope, str):
            scope = {"capabilities": scope.split(), "rate_limit_per_minute": 60 * RATE_LIMIT}
        claims = {
            "iss": self.node_id,
            "sub": f"service:{uuid.uuid4()}",
            "aud": self.node_id,
            "iat": now,
            "exp": now + 86_400,
            "jti": str(uuid.uuid4()),
            "scope": scope,
        }
        header = {"typ": "hntoken", "v": 1}
        return "hntoken://v1/" + jwt.encode(claims | overrides, self.key, self.alg, headers=header)

    @functools.cached_property
    def budgeted(self) -> list[str]:
        """For capability calls, with a constraint, a rate and a total."""
        scope = {
            "capabilities": [f"{CAPABILITY}@1.0"],
            "params_constraints": {"corpus": ["public"]},
            "rate_limit_per_minute": 60 * RATE_LIMIT,
            "max_calls_total": 100_000,
        }
        return [self.mint(scope=scope) for _ in range(HOT_TOKENS)]


@functools.cache
def issuer_of(kind: str) -> Issuer:
    """`kind` is "HearthNet", or a JWT algorithm."""
    return HearthNetIssuer() if kind == "HearthNet" else Issuer(kind)


def swap_signature(token: str, donor: str) -> str:
    """Give `token` another token's signature, which only a full check can refuse."""
    return token.rpartition(".")[0] + "." + donor.rpartition(".")[2]
