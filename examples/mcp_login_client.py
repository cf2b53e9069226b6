"""Usage: mcp_login_client.py URL.

The official SDK as the agent of mcp-login.sh. It is told nothing but the server's URL.
"""

import asyncio
import sys

import httpx2
from mcp import Client
from mcp.client.oauth import BrowserAuth
from mcp_client import REVISIONS, call, expect, expect_error, tools


async def log_in(url: str, mode: str) -> None:
    logins: list[httpx2.QueryParams] = []

    async def browse(start: str) -> None:
        """Plays the user, who logs in and presses the provider's Authorize button."""
        async with httpx2.AsyncClient(follow_redirects=True, trust_env=False) as browser:
            page = (await browser.get(start)).raise_for_status()
            logins.append(page.url.params)
            form = {**page.url.params, "allow": "Authorize"}
            await browser.post(page.url, data=form)

    async with Client(url, mode=mode, auth=BrowserAuth("agent", open_url=browse)) as client:
        expect("the revision", client.protocol_version, REVISIONS[mode])
        expect("the login was for", logins[0]["resource"], url)
        expect("with the scope", logins[0]["scope"], "notes:read")
        expect("its token lists", await tools(client), ["search"])
        expect("and calls", await call(client, "search", query="tea"), "found tea")

        opened = await call(client, "open_issue", repo="acme/shop")
        expect("a tool that needs a step-up", opened, "opened in acme/shop")
        expect("which asked for", sorted(logins[1]["scope"].split()), ["notes:read", "notes:write"])
        expect("the new token lists", await tools(client), ["search", "open_issue"])

        other = call(client, "open_issue", repo="acme/vault")
        await expect_error("a refusal that no scope lifts", other, 403, "/repo")
        expect("logins in all", len(logins), 2)


if __name__ == "__main__":
    for mode, revision in REVISIONS.items():
        print(f"== {revision}")
        asyncio.run(asyncio.wait_for(log_in(sys.argv[1], mode), 30))
