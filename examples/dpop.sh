#!/usr/bin/env bash
# Calls a service with DPoP-bound tokens, with dpop.toml.
# Needs openssl and PyPI's requests-oauth2client, idpyoidc and flask.
source "$(dirname "$0")/common.sh"

choose_ports
export CAPGATE_PUBLIC_URL=http://$CAPGATE_LISTEN
provider_port=$((first_port + 3))
provider=http://127.0.0.1:$provider_port

sed "s|http://127.0.0.1:8000|$provider|" "$examples/dpop.toml" >capgate.toml
openssl rand -hex 16 >web-app.secret
mkdir site
echo "alice's notes" >site/notes

start python3 -m http.server --bind 127.0.0.1 --directory site "$first_port"
start python3 "$examples/idpyoidc_provider.py" "$provider_port" --dpop
wait_for 200 "$provider/.well-known/openid-configuration"
start capgate run
wait_for 200 "$CAPGATE_UPSTREAM/notes"
wait_for 200 "http://$CAPGATE_ADMIN__LISTEN/readyz"

python3 "$examples/dpop_client.py" "$provider" "$CAPGATE_PUBLIC_URL/notes" ||
  { cat "$work/log" >&2; exit 1; }
