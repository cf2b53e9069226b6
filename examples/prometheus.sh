#!/usr/bin/env bash
# Queries Prometheus under a path prefix, with prometheus.toml. Needs prometheus.
source "$(dirname "$0")/common.sh"

choose_ports

use_config prometheus.toml

echo '{}' >prometheus.yml
start prometheus --config.file prometheus.yml --storage.tsdb.path data \
  --web.listen-address "$service" --web.enable-admin-api
start capgate run
wait_for 200 "http://$service/-/ready"
wait_for 200 "http://$CAPGATE_ADMIN__LISTEN/readyz"

reader=$(mint --subject bob --scope metrics:read)
admin=$(mint --subject alice --scope metrics:admin)

# The first page's name differs between releases, so Prometheus is asked for it.
redirect() { curl --silent --noproxy '*' --output /dev/null --write-out '%{redirect_url}' "$@"; }
direct=$(redirect "http://$service/")
mapped=$(redirect --oauth2-bearer "$reader" "$url/prometheus/")
[[ $mapped == "$url/prometheus${direct#"http://$service"}" ]] || fail "$direct became $mapped"
echo "the redirect to $direct becomes $mapped"

query=(--data-urlencode 'query=6 * 7' "$url/prometheus/api/v1/query")
expect 401 "a query with no token" "${query[@]}"
expect 200 "a query" --oauth2-bearer "$reader" "${query[@]}"
grep -q '"42"' reply || fail "the answer is not 42"
expect 404 "a path outside the prefix" --oauth2-bearer "$reader" "$url/api/v1/query?query=1"

snapshot=(--request POST "$url/prometheus/api/v1/admin/tsdb/snapshot")
expect 403 "a snapshot with a read token" --oauth2-bearer "$reader" "${snapshot[@]}"
[[ ! -e data/snapshots ]] || fail "a read token made a snapshot"
expect 200 "a snapshot with an admin token" --oauth2-bearer "$admin" "${snapshot[@]}"
[[ -d data/snapshots ]] || fail "there is no snapshot"
