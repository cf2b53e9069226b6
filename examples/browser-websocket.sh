#!/usr/bin/env bash
# Opens a WebSocket from a browser, with browser-websocket.toml. The token is a subprotocol.
# Needs chromium-headless-shell, setsid, and websockets from PyPI.
source "$(dirname "$0")/common.sh"

choose_ports

use_config browser-websocket.toml

start python3 "$examples/echo_server.py" "$first_port"
start capgate run
wait_for 200 "http://$service/"
wait_for 200 "http://$CAPGATE_ADMIN__LISTEN/readyz"

# The browser makes no requests of its own, and can resolve no address but 127.0.0.1.
# It still connects a UDP socket to a public address to learn if IPv6 has a route, but sends nothing on it.
flags=(--disable-background-networking --disable-component-update --no-proxy-server
  --host-resolver-rules='MAP * ~NOTFOUND, EXCLUDE 127.0.0.1' --disable-gpu --enable-logging=stderr)
# Chromium's sandbox does not run as root.
((EUID != 0)) || flags+=(--no-sandbox)

# visit LABEL TOKEN RESULT: waits up to 60 seconds for the page to log its result.
visit() {
  local result browser
  : >console
  # The browser is several processes, so it gets a process group, which is ended as a whole.
  HOME=$work TMPDIR=$work setsid chromium-headless-shell "${flags[@]}" \
    --user-data-dir="$(mktemp -d -p "$work")" "$url/#$2" >>console 2>&1 &
  browser=$!
  started+=("-$browser")
  for _ in {1..600}; do
    result=$(sed -n 's/.*"result: \[\(.*\)\]".*/\1/p' console)
    [[ $result ]] && break
    sleep 0.1
  done
  kill -KILL -- "-$browser" || true
  wait "$browser" 2>/dev/null || true
  unset 'started[-1]'
  [[ $result == "$3" ]] || fail "$1: expected $3, but the browser logged $(cat console)"
  echo "$1: $result"
}

# The service learns the subject, and never sees the subprotocol that held the token.
visit "a good token" "$(mint --subject alice --scope echo)" "hello from alice, subprotocols: none"

# A page is not told why a WebSocket failed, but capgate's log has the reason.
logged() {
  for _ in {1..300}; do
    grep -q "$1" log && return
    sleep 0.1
  done
  fail "capgate never logged $1"
}
visit "no token" "" failed
logged token_missing
visit "a token with another scope" "$(mint --subject bob --scope other)" failed
logged token_scope_insufficient
