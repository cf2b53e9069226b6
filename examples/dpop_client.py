"""Usage: dpop_client.py PROVIDER URL. requests-oauth2client as the caller of dpop.sh."""

import sys
from pathlib import Path

import requests
from requests_oauth2client import BearerToken, DPoPKey, DPoPToken, OAuth2Client


def log_in(session: requests.Session, provider: str, algorithm: str) -> DPoPToken:
    client = OAuth2Client(
        token_endpoint=f"{provider}/token",
        authorization_endpoint=f"{provider}/authorization",
        redirect_uri="http://127.0.0.1/callback",
        client_id="web-app",
        client_secret=Path("web-app.secret").read_text().strip(),
        dpop_bound_access_tokens=True,
        dpop_alg=algorithm,
        session=session,
        testing=True,  # Allows http.
    )
    login = client.authorization_request(scope="openid")
    callback = session.get(login.uri, allow_redirects=False).headers["Location"]
    token = client.authorization_code(login.validate_callback(callback), validate=False)
    assert isinstance(token, DPoPToken) and token.dpop_key.alg == algorithm
    return token


def expect(status: int, label: str, reply: requests.Response, text: str) -> None:
    print(f"{label:34} {reply.status_code} {reply.text.strip()}")
    if reply.status_code != status or text not in reply.text:
        sys.exit(f"expected {status} with {text!r}")


def call(session: requests.Session, url: str, token: DPoPToken) -> None:
    first = session.get(url, auth=token)
    expect(200, "a bound token with its proof", first, "alice's notes")
    replay = session.get(url, headers=first.request.headers)
    expect(401, "that proof again", replay, "proof has been used")
    second = session.get(f"{url}?page=2", auth=token)
    expect(200, "a new proof, with a query", second, "alice's notes")
    bearer = session.get(url, auth=BearerToken(token.access_token))
    expect(401, "the token as a Bearer", bearer, "bound to a key")

    # Only the headers are taken, since the library reads any DPoP challenge as a demand for a
    # nonce, and raises MissingDPoPNonce.
    copy = DPoPToken(token.access_token, _dpop_key=DPoPKey.generate(alg=token.dpop_key.alg))
    headers = copy(requests.Request("GET", url).prepare()).headers
    expect(401, "a proof by another key", session.get(url, headers=headers), "another key")


if __name__ == "__main__":
    provider, url = sys.argv[1:]
    with requests.Session() as session:
        session.trust_env = False
        for algorithm in ("ES256", "RS256", "PS256"):
            print(f"== {algorithm}")
            call(session, url, log_in(session, provider, algorithm))
