#!/usr/bin/env bash
# Two communities with a gateway each. The harbour lets the quay query one corpus, and the quay
# lets the harbour embed text. A third community is granted nothing.
source "$(dirname "$0")/common.sh"

new_key() { capgate key new "$1.key" 2>/dev/null; }
harbour=$(new_key harbour) quay=$(new_key quay) reef=$(new_key reef) caller=$(new_key caller)

# gateway NAME FIRST_PORT OUR_ID PEER_NAME PEER_ID GRANT...
gateway() {
  cat >"$1.toml" <<TOML
upstream = "http://127.0.0.1:$2"
listen = "127.0.0.1:$(($2 + 1))"
admin.listen = "127.0.0.1:$(($2 + 2))"
state_dir = "$1-state"

[[issuer]]
name = "home"
format = "hearthnet"
audience = "$3"
revocations_from = ["http://127.0.0.1:$2"]

[[issuer]]
name = "$4"
format = "hearthnet"
audience = "$3"
community = "$5"
require_signature = true
grants.expires = "2099-01-01T00:00:00Z"
grants.rate_limit = { per_minute = 600 }
$(printf '%s\n' "${@:6}")

[[route]]
path = "/bus/v1/call"
capability_call = true

[[route]]
path = "/manifest" # how a node finds out what its peer offers
methods = ["GET"]
public = true
TOML
  start capgate demo --service-only "127.0.0.1:$2" # stands in for the node and its event log
  wait_for 200 "http://127.0.0.1:$2"
  start capgate run --config "$1.toml"
  wait_for 200 "http://127.0.0.1:$(($2 + 2))/readyz"
}

gateway harbour "$first_port" "$harbour" quay "$quay" \
  'grants.capabilities = ["rag.query@1.0"]' 'grants.params = { corpus = ["emergency"] }'
gateway quay "$((first_port + 3))" "$quay" harbour "$harbour" 'grants.capabilities = ["embed.text@1.0"]'
at_harbour=http://127.0.0.1:$((first_port + 1)) at_quay=http://127.0.0.1:$((first_port + 4))

# mint SIGNER AUDIENCE: the token allows more than either grant does.
mint() {
  capgate token mint --key "$1.key" --audience "$2" --subject "$caller" \
    --scope rag.query@1.0 --scope embed.text@1.0 2>/dev/null
}
from_quay=$(mint quay "$harbour") from_harbour=$(mint harbour "$quay") from_reef=$(mint reef "$harbour")

# egress NAME PORT GATEWAY TOKEN: its callers need know nothing of tokens or keys.
egress() {
  echo "$4" >"$1.token"
  printf 'listen = "127.0.0.1:%s"\nupstream = "%s"\ntoken_file = "%s.token"\nkey_file = "caller.key"\n' \
    "$2" "$3" "$1" >"$1-egress.toml"
  start capgate egress --config "$1-egress.toml"
  wait_for 404 "http://127.0.0.1:$2"
}
quay_out=$((first_port + 6)) harbour_out=$((first_port + 7)) reef_out=$((first_port + 8))
egress quay "$quay_out" "$at_harbour" "$from_quay"
egress harbour "$harbour_out" "$at_quay" "$from_harbour"
egress reef "$reef_out" "$at_harbour" "$from_reef"

# verdict PORT CAPABILITY [CORPUS]
verdict() {
  curl --silent --noproxy '*' --header 'Content-Type: application/json' "http://127.0.0.1:$1/bus/v1/call" \
    --data '{"capability": "'"$2"'", "params": {"corpus": "'"${3:-emergency}"'"}}' |
    sed -E 's/.*"reason": ?"([a-z_]+)".*/\1/; s/.*"served".*/allowed/'
}

# show VERDICT LABEL PORT CAPABILITY [CORPUS]
show() {
  local got
  got=$(verdict "${@:3}")
  printf '%-38s %s\n' "$2" "$got"
  [[ $got == "$1" ]] || { echo "expected $1" >&2; cat log >&2; exit 1; }
}

show allowed "the quay queries the granted corpus" "$quay_out" rag.query
show federation_forbidden "another corpus" "$quay_out" rag.query private
show federation_forbidden "another capability" "$quay_out" embed.text
show not_federated "a third community" "$reef_out" rag.query
show allowed "the harbour embeds text at the quay" "$harbour_out" embed.text
expect 401 "the quay's token, without its key" --header "X-HearthNet-Token: $from_quay" \
  --data '{"capability": "rag.query", "params": {"corpus": "emergency"}}' "$at_harbour/bus/v1/call"

capgate revoke --config harbour.toml --level issuer "peer:$quay" \
  --publish "http://127.0.0.1:$first_port" --key harbour.key >>log 2>&1
for _ in {1..150}; do
  [[ $(verdict "$quay_out" rag.query) == allowed ]] || break
  sleep 0.2
done
show not_federated "the quay, once it is removed" "$quay_out" rag.query
