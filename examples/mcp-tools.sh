#!/usr/bin/env bash
# Limits an agent to one tool of an MCP server, with mcp-tools.toml.
source "$(dirname "$0")/common.sh"

export CAPGATE_UPSTREAM=http://127.0.0.1:$first_port
export CAPGATE_LISTEN=127.0.0.1:$((first_port + 1))
export CAPGATE_ADMIN__LISTEN=127.0.0.1:$((first_port + 2))

cp "$examples/mcp-tools.toml" capgate.toml
capgate key new issuer.key >issuer.pub 2>/dev/null
start capgate demo --service-only "127.0.0.1:$first_port"
start capgate run
wait_for 200 "$CAPGATE_UPSTREAM"
wait_for 200 "http://$CAPGATE_ADMIN__LISTEN/readyz"

token=$(capgate token mint --format jwt --key issuer.key --iss https://id.example --subject agent-7 \
  --scope mcp:initialize --scope mcp:notifications/initialized --scope mcp:ping \
  --scope mcp:tools/list --scope mcp:tools/call:search 2>/dev/null)

rpc() {
  expect "$1" "$2" --oauth2-bearer "$token" --header 'Content-Type: application/json' \
    --data "$3" "http://$CAPGATE_LISTEN/mcp"
}
tool() { echo '{"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "'"$1"'"}}'; }

rpc 200 "listing the tools" '{"jsonrpc": "2.0", "id": 1, "method": "tools/list"}'
rpc 200 "the tool search" "$(tool search)"
rpc 403 "the tool delete_all" "$(tool delete_all)"
rpc 400 "both in one batch" "[$(tool search), $(tool delete_all)]"
rpc 400 "both under one key" "$(tool 'search", "name": "delete_all')"
