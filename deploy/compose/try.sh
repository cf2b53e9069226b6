#!/usr/bin/env bash
# Brings docker-compose.yml up as a project of its own, checks what it promises, and removes it.
cd "$(dirname "$0")/../.."
root=$PWD
source examples/common.sh
source "$examples/agent.sh"

project=capgate-try-$$
export PORT_1=$first_port PORT_2=$((first_port + 1)) PORT_3=$((first_port + 2)) AUTHORITY_PORT=$((first_port + 3))
if docker compose version >/dev/null 2>&1; then program=(docker compose); else program=(docker-compose); fi
compose() { "${program[@]}" --file "$root/docker-compose.yml" --project-name "$project" "$@"; }
trap '[[ $? == 0 ]] || compose logs --tail 30 >&2; compose down --volumes --timeout 3 2>/dev/null; rm -rf "$work"' EXIT
touch log

container() { compose ps -q "$1"; }
url() { echo "http://127.0.0.1:$((first_port + $1 - 1))/notes"; }
mint() { compose run --rm -T mint --subject alice --scope read "$@" 2>>log; }
revoke_at() { docker exec "$(container "sidecar-$1")" capgate revoke "$2"; }
fail() { echo "$1" >&2; exit 1; }

compose build
compose up --detach
first=$(mint)
for n in 1 2 3; do
  wait_for 401 "$(url $n)"
  expect 200 "through sidecar $n" -H "Authorization: Bearer $first" "$(url $n)"
done

echo "The image is not root's, has no shell, and reports its health."
[[ $(docker inspect --format '{{.Config.User}} {{.HostConfig.ReadonlyRootfs}}' "$(container sidecar-1)") == "65532:65532 true" ]]
docker exec "$(container sidecar-1)" sh -c true >/dev/null 2>&1 && fail "the image has a shell"
for _ in {1..60}; do
  health=$(docker inspect --format '{{.State.Health.Status}}' "$(container sidecar-1)")
  [[ $health == healthy ]] && break || sleep 0.5
done
[[ $health == healthy ]]

echo "The redirect can be set up from the image, with NET_ADMIN alone."
docker run --rm --network none --read-only --user 0 --cap-drop ALL --cap-add NET_ADMIN capgate:local intercept --to 14080 --except 14901

echo "There is no way around the sidecars."
legacy=$(docker inspect --format '{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}' "$(container legacy)")
ask_from() { docker run --rm --network "${project}_$1" capgate:local health --url "http://$legacy:7080/" >/dev/null 2>&1; }
ask_from back
ask_from front && fail "the service can be reached from the front network"

echo "A budget holds across them."
budgeted=$(mint --max-calls 2)
for step in "200 1" "200 2" "410 3"; do
  expect "${step% *}" "call at sidecar ${step#* }" -H "Authorization: Bearer $budgeted" "$(url "${step#* }")"
done

echo "A revocation at one reaches all."
revoke_at 1 "$first"
for n in 1 2 3; do wait_for 401 -H "Authorization: Bearer $first" "$(url $n)"; done

echo "The token service's tokens pass, and a renewal ends the old one everywhere."
authority=http://127.0.0.1:$AUTHORITY_PORT
wait_for 200 "$authority/v1/health"
register ada read:legacy:all "$(compose run --rm -T keys cat /private/admin.secret 2>>log)"
renewed=$(ask "${token[ada]}" /v1/token/renew '{}' | field access_token)
for n in 1 2 3; do
  wait_for 401 -H "Authorization: Bearer ${token[ada]}" "$(url $n)"
  expect 200 "renewed, at sidecar $n" -H "Authorization: Bearer $renewed" "$(url $n)"
done

echo "One that was cut off catches up."
second=$(mint)
docker network disconnect "${project}_fleet" "$(container sidecar-3)"
docker network disconnect "${project}_back" "$(container sidecar-3)"
revoke_at 2 "$second"
wait_for 401 -H "Authorization: Bearer $second" "$(url 1)"
expect 503 "sidecar 3 has not heard" -H "Authorization: Bearer $second" "$(url 3)"
docker network connect --alias mesh "${project}_fleet" "$(container sidecar-3)"
docker network connect "${project}_back" "$(container sidecar-3)"
wait_for 401 -H "Authorization: Bearer $second" "$(url 3)"

echo "Keys and revocations outlast a restart."
third=$(mint)
compose down --timeout 3
compose up --detach
wait_for 200 -H "Authorization: Bearer $third" "$(url 3)"
expect 401 "still revoked" -H "Authorization: Bearer $second" "$(url 3)"
