#!/usr/bin/env bash
# Clones and pushes with a token as the password, with git.toml. Needs git and Python.
source "$(dirname "$0")/common.sh"

choose_ports

use_config git.toml

# Keeps your own settings, credential helpers, .netrc and proxy out of it.
unset "${!GIT_@}" SSH_ASKPASS XDG_CONFIG_HOME
export HOME=$work GIT_CONFIG_NOSYSTEM=1 GIT_TERMINAL_PROMPT=0 LC_ALL=C no_proxy='*'
git config --global user.name Example
git config --global user.email example@example.org
git config --global init.defaultBranch main

git init --quiet --bare repos/notes.git
git init --quiet --bare repos/plans.git
git -C repos/notes.git config core.logAllRefUpdates true
start python3 "$examples/git_host.py" "$first_port" "$work/repos"
start capgate run
wait_for 200 "http://$service/notes.git/info/refs"
wait_for 200 "http://$CAPGATE_ADMIN__LISTEN/readyz"

# remote TOKEN: the repository's URL. Outside an example, keep the token in a credential helper.
remote() { echo "http://anyone:$1@$CAPGATE_LISTEN/notes.git"; }
writer=$(remote "$(mint --subject alice --scope write:notes)")
reader=$(remote "$(mint --subject bob --scope read:notes)")
outsider=$(remote "$(mint --subject carol --scope write:plans)")

# refused LABEL GIT_ARGUMENT...
refused() {
  if git "${@:2}" >"$work/output" 2>&1; then fail "$1 was allowed"; fi
  grep -q 'HTTP 403\|error: 403' "$work/output" || fail "$1: $(cat "$work/output")"
  echo "$1: refused with 403"
}

# git streams a push of more than 1 MiB in chunks.
git init --quiet alice
head -c 2000000 /dev/urandom >alice/data
git -C alice add data
git -C alice commit --quiet --message "Add data"
git -C alice push --quiet "$writer" main
pusher=$(git -C repos/notes.git reflog -1 --format=%gn main)
[[ $pusher == alice ]] || fail "the push was recorded for $pusher"
echo "a push with a write token: recorded for $pusher"

git clone --quiet "$reader" bob
cmp alice/data bob/data
echo "a clone with a read token: complete"

git -C bob commit --quiet --allow-empty --message "Change nothing"
refused "a push with a read token" -C bob push origin main
[[ $(git -C repos/notes.git rev-parse main) == "$(git -C alice rev-parse main)" ]] || fail "main moved"
refused "a clone with another repository's token" clone "$outsider" carol
