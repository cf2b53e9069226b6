#!/usr/bin/env bash
# Follows an OpenID provider through key rotation, revocation and an outage, with openid.toml.
# Needs openssl and PyPI's django-oauth-toolkit.
source "$(dirname "$0")/common.sh"

choose_ports
provider_port=$((first_port + 3))
provider=http://127.0.0.1:$provider_port

sed "s|http://127.0.0.1:8000|$provider|" "$examples/openid.toml" >capgate.toml
for client in web-app capgate; do openssl rand -hex 16 >$client.secret; done
for key in first second third; do openssl genrsa -out $key.pem 2048 2>/dev/null; done
web_app=(--user "web-app:$(cat web-app.secret)")

# start_provider SIGNING_KEY [OLDER_KEY...]
start_provider() {
  start python3 "$examples/django_provider.py" "$provider_port" "$@"
  wait_for 200 "$provider/.well-known/openid-configuration"
}
stop_provider() {
  kill "${started[-1]}"
  wait "${started[-1]}" || true
  unset 'started[-1]'
}

# log_in [SCOPE [RESOURCE]]: sets id_token, access_token and refresh_token by the authorization code flow.
log_in() {
  local callback tokens
  callback=$(curl --silent --noproxy '*' --cookie cookies --write-out '%{redirect_url}' --get \
    --data 'response_type=code&client_id=web-app' --data-urlencode "scope=openid ${1-notes:read}" \
    --data-urlencode "resource=${2-https://notes.example}" "$provider/authorize/")
  [[ $(status_of "${web_app[@]}" --data "grant_type=authorization_code&${callback#*\?}" \
    --data redirect_uri=http://127.0.0.1/callback "$provider/token/") == 200 ]] || fail "$(cat reply)"
  tokens=$(python3 -c 'import json; r = json.load(open("reply"))
print(r["id_token"], r["access_token"], r["refresh_token"])')
  read -r id_token access_token refresh_token <<<"$tokens"
}

mkdir site
echo "alice's profile" >site/profile
echo "alice's notes" >site/notes
start python3 -m http.server --bind 127.0.0.1 --directory site "$first_port"
start capgate run
start_provider first.pem
wait_for 200 "$CAPGATE_UPSTREAM/notes"
wait_for 200 "http://$CAPGATE_ADMIN__LISTEN/readyz"
wait_for 302 --cookie-jar cookies "$provider/login"

echo "== Discovery and key rotation"
log_in
by_first=$id_token
wait_for 200 --oauth2-bearer "$by_first" "$url/profile"
expect 200 "a JWT by the first key" --oauth2-bearer "$by_first" "$url/profile"
expect 401 "no token" "$url/profile"

stop_provider
start_provider second.pem first.pem
log_in
by_second=$id_token
wait_for 200 --oauth2-bearer "$by_second" "$url/profile"
expect 200 "a JWT by the second key" --oauth2-bearer "$by_second" "$url/profile"
expect 200 "the first key, still listed" --oauth2-bearer "$by_first" "$url/profile"

stop_provider
start_provider third.pem second.pem
log_in
wait_for 200 --oauth2-bearer "$id_token" "$url/profile"
expect 200 "a JWT by the third key" --oauth2-bearer "$id_token" "$url/profile"
expect 200 "the second key, still listed" --oauth2-bearer "$by_second" "$url/profile"
expect 401 "the first key, dropped" --oauth2-bearer "$by_first" "$url/profile"

echo "== Introspection"
expect 200 "an access token" --oauth2-bearer "$access_token" "$url/notes"
expect 401 "its refresh token" --oauth2-bearer "$refresh_token" "$url/notes"
expect 401 "its ID token" --oauth2-bearer "$id_token" "$url/notes"
log_in ""
expect 403 "a token without the scope" --oauth2-bearer "$access_token" "$url/notes"
log_in notes:read https://mail.example
expect 401 "a token for another service" --oauth2-bearer "$access_token" "$url/notes"

echo "== Revocation"
log_in
expect 200 "a new access token" --oauth2-bearer "$access_token" "$url/notes"
expect 200 "the provider revokes it" "${web_app[@]}" --data "token=$access_token" "$provider/revoke_token/"
expect 200 "within cache_for" --oauth2-bearer "$access_token" "$url/notes"
wait_for 401 --oauth2-bearer "$access_token" "$url/notes"
expect 401 "after cache_for" --oauth2-bearer "$access_token" "$url/notes"

log_in
expect 200 "a new access token" --oauth2-bearer "$access_token" "$url/notes"
capgate revoke - <<<"$access_token"
expect 401 "after capgate revoke" --oauth2-bearer "$access_token" "$url/notes"
grep -q token_revoked reply || fail "it was refused for another reason"

echo "== An outage"
log_in
stop_provider
expect 503 "an access token" --oauth2-bearer "$access_token" "$url/notes"
expect 200 "a JWT by a known key" --oauth2-bearer "$id_token" "$url/profile"
start_provider third.pem second.pem
wait_for 200 --oauth2-bearer "$access_token" "$url/notes"
expect 200 "the access token afterwards" --oauth2-bearer "$access_token" "$url/notes"
