#!/usr/bin/env bash
# Protects a service, and shows tokens allowed, limited, refused and revoked.
source "$(dirname "$0")/common.sh"

service=127.0.0.1:$first_port
export CAPGATE_LISTEN=127.0.0.1:$((first_port + 1))
export CAPGATE_ADMIN__LISTEN=127.0.0.1:$((first_port + 2))
url=http://$CAPGATE_LISTEN/notes

start capgate demo --service-only "$service"
capgate init --upstream "http://$service" --revocations-from "http://$service" >/dev/null
start capgate run
wait_for 200 "http://$CAPGATE_ADMIN__LISTEN/readyz"

mint() { capgate token mint --key issuer.key --scope read "$@" 2>/dev/null; }

alice=$(mint --subject alice --rate-limit 1)
expect 401 "no token" "$url"
expect 200 "a read" --oauth2-bearer "$alice" "$url"
expect 403 "a write" --oauth2-bearer "$alice" --request DELETE "$url"
expect 429 "a second read in the minute" --oauth2-bearer "$alice" "$url"

once=$(mint --subject bob --max-calls 1)
expect 200 "a one-shot token" --oauth2-bearer "$once" "$url"
expect 410 "the same again" --oauth2-bearer "$once" "$url"

carol=$(mint --subject carol)
expect 200 "before its revocation" --oauth2-bearer "$carol" "$url"
capgate revoke "$carol" --publish "http://$service" --key issuer.key
wait_for 401 --oauth2-bearer "$carol" "$url"
expect 401 "once the event log has it" --oauth2-bearer "$carol" "$url"

capgate status
