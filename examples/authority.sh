#!/usr/bin/env bash
# Two agents get tokens from the authority, pass a sidecar, and authenticate each other. Needs openssl.
source "$(dirname "$0")/common.sh"
source "$examples/agent.sh"

address() { echo "127.0.0.1:$((first_port + $1))"; }
authority=http://$(address 0)
notes=http://$(address 1)/notes

capgate key new --secret admin.secret 2>/dev/null
capgate key new --secret gossip.secret 2>/dev/null
cat >authority.toml <<EOF
listen = "$(address 0)"
state_dir = "authority-state"
audience = "notes-api"
admin_secret_file = "admin.secret"
gossip = { listen = "$(address 4)", secret_file = "gossip.secret", join_timeout = "0s" }
EOF
cat >capgate.toml <<EOF
listen = "$(address 1)"
upstream = "http://$(address 2)"
admin.listen = "$(address 3)"
gossip = { listen = "$(address 5)", secret_file = "gossip.secret", peers = ["$(address 4)"] }

[[issuer]]
name = "authority"
format = "agentwrit"
iss = "agentwrit"
audience = "notes-api"
jwks_url = "$authority/.well-known/jwks.json"

[[route]]
path = "/notes"
scope = "read:notes:all"
EOF
start capgate authority --config authority.toml
wait_for 200 "$authority/v1/health"
start capgate demo --service-only "$(address 2)"
start capgate run
wait_for 200 "http://$(address 3)/readyz"

for name in ada bo; do register $name "read:notes:*" "$(cat admin.secret)"; done
expect 200 "ada reads" --oauth2-bearer "${token[ada]}" "$notes"

handshake=$(ask "${token[ada]}" /v1/handshakes "{\"peer\": \"${id[bo]}\"}" | field handshake_id)
for name in ada bo; do
  nonce=$(ask "${token[$name]}" "/v1/handshakes/$handshake" | field nonce)
  signature=$(printf 'capgate handshake 1\n%s\n%s\n%s\n%s' "$handshake" "${id[ada]}" "${id[bo]}" "$nonce" | sign $name)
  ask "${token[$name]}" "/v1/handshakes/$handshake" "{\"signature\": \"$signature\"}" >/dev/null
done
peer=$(ask "${token[ada]}" "/v1/handshakes/$handshake" | field sub)
echo "ada has authenticated $peer"
[[ $peer == "${id[bo]}" ]]

renewed=$(ask "${token[ada]}" /v1/token/renew '{}' | field access_token)
wait_for 401 --oauth2-bearer "${token[ada]}" "$notes"
expect 401 "her old token, after a renewal" --oauth2-bearer "${token[ada]}" "$notes"
expect 200 "her new one" --oauth2-bearer "$renewed" "$notes"
