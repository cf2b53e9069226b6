#!/usr/bin/env bash
# An MCP client with no token finds the provider, logs in and steps up, with mcp-login.toml.
# Needs openssl and PyPI's mcp and django-oauth-toolkit.
source "$(dirname "$0")/common.sh"

choose_ports
provider_port=$((first_port + 3))
provider=http://127.0.0.1:$provider_port

sed -e "s|http://127.0.0.1:8000|$provider|" -e "s|127.0.0.1:8080|$CAPGATE_LISTEN|" \
  "$examples/mcp-login.toml" >capgate.toml
for client in web-app capgate; do openssl rand -hex 16 >$client.secret; done
openssl genrsa -out provider.pem 2048 2>/dev/null

start python3 "$examples/mcp_server.py" "$first_port"
start python3 "$examples/django_provider.py" "$provider_port" provider.pem
wait_for 200 "$provider/.well-known/oauth-authorization-server"
start capgate run
wait_for 404 "$CAPGATE_UPSTREAM"
wait_for 200 "http://$CAPGATE_ADMIN__LISTEN/readyz"

python3 "$examples/mcp_login_client.py" "http://$CAPGATE_LISTEN/mcp" ||
  { cat "$work/log" >&2; exit 1; }
