# An agent's side of the token service at $authority, in curl and openssl. Shared, like common.sh.

# ask TOKEN PATH [BODY]
ask() { curl --silent --show-error --fail --noproxy '*' --oauth2-bearer "$1" "$authority$2" ${3:+--json "$3"}; }
field() { grep --only-matching "\"$1\":\"[^\"]*" | cut --delimiter '"' --fields 4; }
sign() { cat >message && openssl pkeyutl -sign -rawin -inkey "$1.key" -in message | base64 --wrap 0; }

declare -A id token

# register NAME SCOPE ADMIN_SECRET: makes NAME.key, and sets id[NAME] and token[NAME].
register() {
  local admin launch nonce reply
  openssl genpkey -algorithm ed25519 -out "$1.key"
  admin=$(ask - /v1/admin/auth "{\"secret\": \"$3\"}" | field access_token)
  launch=$(ask "$admin" /v1/admin/launch-tokens "{\"agent_name\": \"$1\", \"allowed_scope\": [\"$2\"]}" | field launch_token)
  nonce=$(ask - /v1/challenge | field nonce)
  reply=$(ask - /v1/register "{
    \"launch_token\": \"$launch\", \"nonce\": \"$nonce\", \"orch_id\": \"example\", \"task_id\": \"$1\",
    \"public_key\": \"$(openssl pkey -in "$1.key" -pubout -outform DER | tail --bytes 32 | base64)\",
    \"signature\": \"$(basenc --base16 --decode <<<"${nonce^^}" | sign "$1")\",
    \"requested_scope\": [\"$2\"]}")
  id[$1]=$(field agent_id <<<"$reply")
  token[$1]=$(field access_token <<<"$reply")
}
