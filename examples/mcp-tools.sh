#!/usr/bin/env bash
# Limits an agent to some tools and resources of an MCP server, with mcp-tools.toml.
# Needs PyPI's mcp.
source "$(dirname "$0")/common.sh"

choose_ports

use_config mcp-tools.toml
start capgate run
wait_for 200 "http://$CAPGATE_ADMIN__LISTEN/readyz"

# run_agent [--json]
run_agent() {
  start python3 "$examples/mcp_server.py" "$first_port" "$@"
  wait_for 404 "$CAPGATE_UPSTREAM"
  # The agent sends this Host too, so it gets through only by rewrite_host.
  expect 421 "the public Host, without capgate" --header 'Host: tools.example' --json '{}' "$CAPGATE_UPSTREAM/mcp"
  python3 "$examples/mcp_client.py" "http://$CAPGATE_LISTEN/mcp" "$@" || { cat "$work/log" >&2; exit 1; }
  # A revoked agent cannot close its session, and the server would wait for that session's call.
  kill -KILL "${started[-1]}"
  wait "${started[-1]}" 2>/dev/null || true
  unset 'started[-1]'
}

run_agent
run_agent --json
