#!/usr/bin/env bash
# Takes a back-channel logout from an OpenID provider, with logout.toml.
# Needs openssl and PyPI's idpyoidc and flask.
source "$(dirname "$0")/common.sh"

choose_ports
provider_port=$((first_port + 3))
provider=http://127.0.0.1:$provider_port

sed "s|http://127.0.0.1:8000|$provider|" "$examples/logout.toml" >capgate.toml
openssl rand -hex 16 >web-app.secret

# Prints the access token of a new session, from the authorization code flow.
log_in() {
  local callback client=(--data 'client_id=web-app&redirect_uri=http://127.0.0.1/callback')
  callback=$(curl --silent --noproxy '*' --output /dev/null --write-out '%{redirect_url}' --get \
    "${client[@]}" --data "response_type=code&scope=openid&state=$RANDOM" "$provider/authorization")
  [[ $callback =~ code=[^\&]+ ]] || fail "no code in $callback"
  [[ $(status_of "${client[@]}" --data "grant_type=authorization_code&${BASH_REMATCH[0]}" \
    --data "client_secret=$(cat web-app.secret)" "$provider/token") == 200 ]] || fail "$(cat reply)"
  python3 -c 'import json; print(json.load(open("reply"))["access_token"])'
}

mkdir site
echo "alice's notes" >site/notes
start python3 -m http.server --bind 127.0.0.1 --directory site "$first_port"
start env no_proxy='*' python3 "$examples/idpyoidc_provider.py" "$provider_port" \
  --logout-url "$url/capgate/logout"
wait_for 200 "$provider/.well-known/openid-configuration"
start capgate run
wait_for 200 "$CAPGATE_UPSTREAM/notes"
wait_for 200 "http://$CAPGATE_ADMIN__LISTEN/readyz"

laptop=$(log_in)
phone=$(log_in)
wait_for 200 --oauth2-bearer "$laptop" "$url/notes"
expect 200 "the laptop's token" --oauth2-bearer "$laptop" "$url/notes"
expect 200 "the phone's token" --oauth2-bearer "$phone" "$url/notes"

expect 200 "the laptop logs out" --data "token=$laptop" "$provider/logout"
expect 401 "the laptop's token" --oauth2-bearer "$laptop" "$url/notes"
grep -q token_revoked reply || fail "it was refused for another reason"
expect 200 "the phone's token" --oauth2-bearer "$phone" "$url/notes"
expect 200 "a new login's token" --oauth2-bearer "$(log_in)" "$url/notes"
