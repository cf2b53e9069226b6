# Shared by the examples. They use `capgate` from PATH and ports from FIRST_PORT upwards, work in
# a throwaway folder, and stop at the first answer that is not the expected one.
set -euo pipefail

examples=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
first_port=${FIRST_PORT:-17080}
work=$(mktemp -d)
started=()
trap 'kill "${started[@]}" 2>/dev/null; wait; rm -rf "$work"' EXIT
cd "$work"

# Puts the service, capgate and its admin port on the first three ports, as $service and $url say.
choose_ports() {
  service=127.0.0.1:$first_port
  export CAPGATE_UPSTREAM=http://$service
  export CAPGATE_LISTEN=127.0.0.1:$((first_port + 1))
  export CAPGATE_ADMIN__LISTEN=127.0.0.1:$((first_port + 2))
  url=http://$CAPGATE_LISTEN
}

# use_config FILE: takes that configuration, and makes the key of its JWT issuer for `mint`.
use_config() {
  cp "$examples/$1" capgate.toml
  capgate key new issuer.key >issuer.pub 2>/dev/null
  mint() { capgate token mint --format jwt --key issuer.key --iss https://id.example "$@" 2>/dev/null; }
}

fail() { echo "$1" >&2; cat "$work/log" >&2; exit 1; }

# start COMMAND...: runs it in the background until the example ends.
start() {
  "$@" >>"$work/log" 2>&1 &
  started+=($!)
}

status_of() {
  curl --silent --noproxy '*' --output "$work/reply" --write-out '%{http_code}' "$@" || true
}

# expect STATUS LABEL CURL_ARGUMENT...
expect() {
  local status
  status=$(status_of "${@:3}")
  printf '%-34s %s %s\n' "$2" "$status" "$(cat "$work/reply" 2>/dev/null)"
  [[ $status == "$1" ]] || fail "expected $1"
}

# wait_for STATUS CURL_ARGUMENT...: up to 30 seconds.
wait_for() {
  for _ in {1..300}; do
    [[ $(status_of "${@:2}") == "$1" ]] && return
    sleep 0.1
  done
  fail "never got $1 from ${*: -1}"
}
