#!/usr/bin/env bash
# Runs code in a Jupyter kernel, with jupyter.toml, and cuts the kernel's WebSocket by revoking the token.
# Needs openssl, and jupyter-server, ipykernel and websockets from PyPI.
source "$(dirname "$0")/common.sh"

choose_ports

use_config jupyter.toml

openssl rand -hex 24 | tr -d '\n' >jupyter.token
mkdir notebooks templates
cp "$examples/jupyter_identity.py" .
# Jupyter's pages extend this template, whose original holds the token.
echo 'This server has no pages.' >templates/page.html

# Keeps your own settings out of it. With ipc, a kernel opens no TCP ports for Jupyter.
unset "${!JUPYTER_@}" IPYTHONDIR XDG_DATA_HOME
start env HOME="$work" PYTHONPATH="$work" JUPYTER_TOKEN_FILE="$work/jupyter.token" \
  jupyter-server --allow-root --ip 127.0.0.1 --port "$first_port" --ServerApp.port_retries=0 \
  --ServerApp.root_dir=notebooks --KernelManager.transport=ipc --KernelManager.ip="$work/kernel" \
  --ServerApp.extra_template_paths="$work/templates" \
  --ServerApp.identity_provider_class=jupyter_identity.NoCookie
start capgate run
wait_for 200 "http://$service/api"
wait_for 200 "http://$CAPGATE_ADMIN__LISTEN/readyz"

token=$(mint --subject alice --scope kernels)

# call STATUS LABEL CURL_ARGUMENT...: also fails if the reply has Jupyter's token or a login cookie.
call() {
  expect "$1" "$2" --header "Authorization: token $token" --dump-header head "${@:3}"
  if grep -qFf jupyter.token head reply; then fail "the reply holds Jupyter's token"; fi
  if grep -qi '^set-cookie: username-' head; then fail "the reply sets a login cookie"; fi
}

expect 401 "no token" "$url/api/kernels"
call 403 "the token at Jupyter itself" "http://$service/api/kernels"
call 404 "the first page" "$url/"
call 404 "Jupyter's page for a wrong path" "$url/api/kernels/x"
call 201 "starting a kernel" --request POST "$url/api/kernels"
kernel=$(python3 -c 'import json; print(json.load(open("reply"))["id"])')

python3 "$examples/jupyter_caller.py" "ws://$CAPGATE_LISTEN/api/kernels/$kernel/channels" "$token"
call 401 "the revoked token" "$url/api/kernels/$kernel"

# The kernel has outlived the socket, so the cut came from the revocation.
token=$(mint --subject bob --scope kernels)
call 200 "the kernel, with another token" "$url/api/kernels/$kernel"
call 204 "stopping it" --request DELETE "$url/api/kernels/$kernel"
