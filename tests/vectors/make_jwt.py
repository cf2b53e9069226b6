"""Writes jwt.json: a throwaway key and a token for each algorithm, made by PyJWT."""

import json
import secrets
from pathlib import Path

import jwt
from cryptography.hazmat.primitives import serialization as forms
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

CLAIMS = {
    "iss": "https://id.example",
    "sub": "alice",
    "aud": "api",
    "exp": 4102444800,
    "scope": "read",
}
KEYS = {
    "EdDSA": ed25519.Ed25519PrivateKey.generate(),
    "ES256": ec.generate_private_key(ec.SECP256R1()),
    "ES384": ec.generate_private_key(ec.SECP384R1()),
    "RS256 RS384 RS512 PS256 PS384 PS512": rsa.generate_private_key(65537, 2048),
}


def describe(algorithms, key):
    public = key.public_key()
    pem = forms.Encoding.PEM
    return {
        "private_pem": key.private_bytes(
            pem, forms.PrivateFormat.PKCS8, forms.NoEncryption()
        ).decode(),
        "public_pem": public.public_bytes(pem, forms.PublicFormat.SubjectPublicKeyInfo).decode(),
        "jwk": jwt.get_algorithm_by_name(algorithms[0]).to_jwk(public, as_dict=True),
        "tokens": {name: jwt.encode(CLAIMS, key, name, {"kid": "k"}) for name in algorithms},
    }


secret = secrets.token_hex(32)
vectors = {
    "source": f"PyJWT {jwt.__version__}, by make_jwt.py",
    "keys": [describe(names.split(), key) for names, key in KEYS.items()],
    "hs256": {"secret": secret, "token": jwt.encode(CLAIMS, secret, "HS256")},
    "es512": describe(["ES512"], ec.generate_private_key(ec.SECP521R1())),
    "hs384": jwt.encode(CLAIMS, secret, "HS384"),
    "hs512": jwt.encode(CLAIMS, secret, "HS512"),
    "short_rsa": describe(["RS256"], rsa.generate_private_key(65537, 1024))["public_pem"],
}
Path(__file__).with_name("jwt.json").write_text(json.dumps(vectors, indent=1) + "\n")
