"""Signing keys, and the tokens of each workload."""

import functools
import hashlib
import json
import secrets
import time
import uuid

import jwt
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from jwt.utils import base64url_encode

from settings import AUDIENCE, CAPABILITY, COLD_TOKENS, HOT_TOKENS, ISSUER, RATE_LIMIT, SCOPE

OPAQUE_PREFIX = "at_"


def digest(text: str) -> str:
    return base64url_encode(hashlib.sha256(text.encode()).digest()).decode()


class Holder:
    """A client with a DPoP key."""

    def __init__(self) -> None:
        self.key = ec.generate_private_key(ec.SECP256R1())
        point = self.key.public_key().public_numbers()
        x, y = (base64url_encode(part.to_bytes(32)).decode() for part in (point.x, point.y))
        self.jwk = {"crv": "P-256", "kty": "EC", "x": x, "y": y}
        self.thumbprint = digest(json.dumps(self.jwk, separators=(",", ":")))

    def proof(self, token: str, url: str) -> str:
        claims = {"htm": "GET", "htu": url, "ath": digest(token), "iat": int(time.time())}
        header = {"typ": "dpop+jwt", "jwk": self.jwk}
        return jwt.encode(claims | {"jti": str(uuid.uuid4())}, self.key, "ES256", headers=header)


HOLDER = Holder()


class Issuer:
    """A signing key and the tokens of each workload, minted on first use."""

    def __init__(self, alg: str) -> None:
        self.alg = alg
        self.key: ed25519.Ed25519PrivateKey | rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey
        if alg == "RS256":
            self.key = rsa.generate_private_key(public_exponent=65537, key_size=2048)
        elif alg == "ES256":
            self.key = ec.generate_private_key(ec.SECP256R1())
        else:
            self.key = ed25519.Ed25519PrivateKey.generate()

    def jwk(self) -> dict[str, object]:
        key = json.loads(jwt.get_algorithm_by_name(self.alg).to_jwk(self.key.public_key()))
        return {**key, "kid": "bench", "alg": self.alg}

    def pem(self) -> bytes:
        return self.key.public_key().public_bytes(
            serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
        )

    def private_pem(self) -> bytes:
        form = serialization.PrivateFormat.PKCS8
        return self.key.private_bytes(
            serialization.Encoding.PEM, form, serialization.NoEncryption()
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

    @functools.cached_property
    def bound(self) -> list[str]:
        return [self.mint(cnf={"jkt": HOLDER.thumbprint}) for _ in range(HOT_TOKENS)]

    def to_refuse(self) -> dict[str, str | None]:
        valid = self.hot[0]  # already accepted once, so a cache may hold it
        return {
            "no token": None,
            "a tampered payload": swap_signature(self.mint(sub="admin"), valid),
            "a tampered signature": swap_signature(valid, self.hot[1]),
            "an expired token": self.mint(exp=int(time.time()) - 3600),
            "a wrong audience": self.mint(aud="other-api"),
            "a missing scope": self.mint(scope="invoices:read"),
        }


class OpaqueIssuer(Issuer):
    """The upstream stands in for it, and calls every token active."""

    def __init__(self) -> None:
        super().__init__("EdDSA")

    def mint(self, **overrides: object) -> str:
        return OPAQUE_PREFIX + secrets.token_urlsafe(32)

    def to_refuse(self) -> dict[str, str | None]:
        return {"no token": None, "a token without the prefix": secrets.token_hex(32)}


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
    """`kind` is "HearthNet", "opaque", or a JWT algorithm."""
    if kind == "HearthNet":
        return HearthNetIssuer()
    return OpaqueIssuer() if kind == "opaque" else Issuer(kind)


def swap_signature(token: str, donor: str) -> str:
    """Give `token` another token's signature, which only a full check can refuse."""
    return token.rpartition(".")[0] + "." + donor.rpartition(".")[2]
