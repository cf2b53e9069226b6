"""Uses every call of AgentWrit's SDK, and sends its tokens through a sidecar."""

import sys
import time

import httpx
from agentwrit import AgentWritApp
from agentwrit.errors import AuthenticationError, AuthorizationError

authority, client_id, client_secret, sidecar = sys.argv[1:]


def status(token, note):
    headers = {"Authorization": f"Bearer {token}"}
    return httpx.get(f"{sidecar}/notes/{note}", headers=headers, trust_env=False).status_code


def wait_until_refused(token):
    deadline = time.monotonic() + 30
    while status(token, 7) != 401:
        assert time.monotonic() < deadline, "the sidecar still admits the token"
        time.sleep(0.02)


def raises(kind, action):
    try:
        action()
    except kind:
        return True
    return False


app = AgentWritApp(authority, client_id, client_secret)
assert app.health().db_connected
lead = app.create_agent("crew", "task-1", ["read:notes:*"])
helper = app.create_agent("crew", "task-2", ["read:notes:1"])
assert app.validate(lead.access_token).claims.sub == lead.agent_id
assert [status(agent.access_token, 7) for agent in (lead, helper)] == [200, 403]

delegated = lead.delegate(helper.agent_id, ["read:notes:7"])
assert [record.agent for record in delegated.delegation_chain] == [lead.agent_id]
assert [status(delegated.access_token, note) for note in (7, 8)] == [200, 403]

old = lead.access_token
lead.renew()
wait_until_refused(old)
assert status(lead.access_token, 7) == 200

last = lead.access_token
lead.release()
wait_until_refused(last)
assert not app.validate(last).valid

assert raises(AuthorizationError, lambda: app.create_agent("crew", "task-3", ["write:notes:1"]))
assert raises(AuthorizationError, lambda: helper.delegate(lead.agent_id, ["read:notes:*"]))
stranger = AgentWritApp(authority, client_id, "wrong")
assert raises(AuthenticationError, lambda: stranger.create_agent("crew", "t", ["read:notes:1"]))
