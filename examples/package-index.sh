#!/usr/bin/env bash
# Uploads with twine and installs with pip, with package-index.toml. The callers hold only tokens.
# Needs openssl, and pypiserver, passlib and twine from PyPI.
source "$(dirname "$0")/common.sh"

choose_ports

use_config package-index.toml

# Keeps your own indexes, credentials and proxy out of it.
unset "${!PIP_@}" "${!TWINE_@}"
export PIP_CONFIG_FILE=/dev/null NETRC=/dev/null no_proxy='*'
export PYTHON_KEYRING_BACKEND=keyring.backends.null.Keyring

openssl rand -hex 24 >index.password
echo "capgate:$(openssl passwd -apr1 -in index.password)" >htpasswd
mkdir packages
# Without --disable-fallback, the index sends pip to pypi.org for what it lacks.
start pypi-server run --host 127.0.0.1 --port "$first_port" --disable-fallback \
  --passwords htpasswd --authenticate list,download,update packages
start capgate run
wait_for 200 "http://$service/health"
wait_for 200 "http://$CAPGATE_ADMIN__LISTEN/readyz"

# A wheel is a zip file, so making one needs no build tool.
wheel=greeting-1.0-py3-none-any.whl
info=greeting-1.0.dist-info
mkdir $info
echo 'TEXT = "hello"' >greeting.py
printf '%s\n' 'Metadata-Version: 2.1' 'Name: greeting' 'Version: 1.0' >$info/METADATA
printf '%s\n' 'Wheel-Version: 1.0' 'Root-Is-Purelib: true' 'Tag: py3-none-any' >$info/WHEEL
printf '%s,,\n' greeting.py $info/{METADATA,WHEEL,RECORD} >$info/RECORD
python3 -m zipfile --create $wheel greeting.py $info

reader=$(mint --subject bob --scope read)
publisher=$(mint --subject alice --scope publish)

upload() {
  TWINE_USERNAME=__token__ TWINE_PASSWORD=$1 twine upload --non-interactive --disable-progress-bar \
    --config-file /dev/null --repository-url "$url/" $wheel >output 2>&1
}

if upload "$reader"; then fail "a read token uploaded"; fi
grep -q '403 Forbidden' output && [[ ! -e packages/$wheel ]] || fail "$(cat output)"
echo "an upload with a read token: refused with 403"

upload "$publisher" || fail "$(cat output)"
cmp $wheel packages/$wheel
echo "an upload with a publish token: stored"

python3 -m pip install --quiet --no-input --no-cache-dir --disable-pip-version-check --target installed \
  --index-url "http://__token__:$reader@$CAPGATE_LISTEN/simple/" greeting >output 2>&1 || fail "$(cat output)"
cmp greeting.py installed/greeting.py
echo "an install with a read token: complete"

[[ $(status_of "$url/simple/") == 401 ]] || fail "capgate took a call with no token"
for path in simple/ packages/$wheel; do
  [[ $(status_of "http://$service/$path") == 401 ]] || fail "the index gave /$path to anyone"
  [[ $(status_of --user "capgate:$reader" "http://$service/$path") == 403 ]] || fail "the index took a token"
done
[[ $(status_of --form :action=file_upload --form content=@$wheel "http://$service/") == 401 ]] ||
  fail "the index took an upload from anyone"
echo "direct calls without the index's password: refused"
