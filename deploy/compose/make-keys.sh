# Makes what is missing, so that keys outlast `docker compose down`, and renews the configuration.
set -eu

for name in issuer authority; do
  [ -e /private/$name.key ] || capgate key new /private/$name.key
  capgate key public /private/$name.key >/shared/$name.pub
done
for secret in /private/admin.secret /shared/gossip.secret; do
  [ -e $secret ] || capgate key new --secret $secret
done
cp /compose/*.toml /shared
chown -R 65532:65532 /private /shared
