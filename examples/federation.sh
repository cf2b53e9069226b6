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

# verdict TOKEN CALL_ARGUMENT...
verdict() {
  capgate call --key caller.key --token "$@" >reply 2>/dev/null && echo allowed && return
  sed -E 's/.*"reason": ?"([a-z_]+)".*/\1/' reply
}

# show VERDICT LABEL TOKEN CALL_ARGUMENT...
show() {
  local got
  got=$(verdict "${@:3}")
  printf '%-38s %s\n' "$2" "$got"
  [[ $got == "$1" ]] || { echo "expected $1" >&2; cat log >&2; exit 1; }
}

query=("$at_harbour" rag.query --param corpus=emergency)
show allowed "the quay queries the granted corpus" "$from_quay" "${query[@]}" --request-id first
show invalid_signature "the same request again" "$from_quay" "${query[@]}" --request-id first
show federation_forbidden "another corpus" "$from_quay" "$at_harbour" rag.query --param corpus=private
show federation_forbidden "another capability" "$from_quay" "$at_harbour" embed.text
show not_federated "a third community" "$from_reef" "${query[@]}"
show allowed "the harbour embeds text at the quay" "$from_harbour" "$at_quay" embed.text

capgate revoke --config harbour.toml --level issuer "peer:$quay" \
  --publish "http://127.0.0.1:$first_port" --key harbour.key >>log 2>&1
for _ in {1..150}; do
  [[ $(verdict "$from_quay" "${query[@]}") == allowed ]] || break
  sleep 0.2
done
show not_federated "the quay, once it is removed" "$from_quay" "${query[@]}"
