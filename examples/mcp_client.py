"""Usage: mcp_client.py URL [--json]. The official SDK as the agent of mcp-tools.sh."""

import asyncio
import subprocess
import sys
import uuid
from collections.abc import AsyncIterator, Awaitable
from contextlib import asynccontextmanager
from pathlib import Path

import httpx2
from mcp import Client, MCPError, types
from mcp.client.streamable_http import streamable_http_client

NEWEST = "2026-07-28"
# The SDK's modes, and the revision that each must arrive at.
REVISIONS = {"auto": NEWEST, "legacy": "2025-11-25"}


def expect(label: str, got: object, wanted: object) -> None:
    print(f"{label:34} {got}", flush=True)
    assert got == wanted, f"expected {wanted!r}"


async def expect_error(label: str, call: Awaitable[object], code: int, cause: str) -> None:
    try:
        result = await call
    except MCPError as error:
        print(f"{label:34} {error.code} {error.message}", flush=True)
        assert error.code == code and cause in error.message, f"expected {code} with {cause!r}"
    else:
        raise AssertionError(f"{label}: expected an error, got {result}")


async def call(client: Client, tool: str, **arguments: str) -> str:
    (content,) = (await client.call_tool(tool, arguments)).content
    assert isinstance(content, types.TextContent)
    return content.text


async def tools(client: Client) -> list[str]:
    return [tool.name for tool in (await client.list_tools(cache_mode="bypass")).tools]


async def wait_for_file(name: str) -> None:
    async with asyncio.timeout(10):
        while not Path(name).exists():
            await asyncio.sleep(0.02)


def capgate(*arguments: str) -> str:
    done = subprocess.run(["capgate", *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def mint(*scopes: str) -> str:
    signer = "--format jwt --key issuer.key --iss https://id.example --subject agent-7".split()
    return capgate("token", "mint", *signer, *(f"--scope={scope}" for scope in scopes))


async def sample(context: object, params: object) -> types.CreateMessageResult:
    hello = types.TextContent(text="Hello")
    return types.CreateMessageResult(role="assistant", content=hello, model="fixed")


async def elicit(context: object, params: object) -> types.ElicitResult:
    return types.ElicitResult(action="accept", content={"name": "alice"})


class Agent:
    def __init__(self, url: str, mode: str, streams: bool) -> None:
        self.url, self.mode, self.streams = url, mode, streams
        self.last_reply = httpx2.Headers()

    async def note(self, reply: httpx2.Response) -> None:
        if reply.request.method == "POST":
            self.last_reply = reply.headers

    @asynccontextmanager
    async def connect(self, token: str) -> AsyncIterator[Client]:
        # The SDK's BearerAuth would put its own words in place of capgate's for a 401 or a
        # missing scope. The Host is the one that a client of the public name sends.
        headers = {"Authorization": f"Bearer {token}", "Host": "tools.example"}
        async with (
            httpx2.AsyncClient(
                headers=headers, event_hooks={"response": [self.note]}, timeout=30, trust_env=False
            ) as http,
            Client(
                streamable_http_client(self.url, http_client=http),
                mode=self.mode,
                read_timeout_seconds=10,
                sampling_callback=sample,
                elicitation_callback=elicit,
            ) as client,
        ):
            yield client

    async def one_tool(self) -> None:
        async with self.connect(mint("mcp:tools/call:search")) as client:
            expect("the revision", client.protocol_version, REVISIONS[self.mode])
            expect("a token for one tool lists", await tools(client), ["search"])
            expect("with a session", "mcp-session-id" in self.last_reply, self.mode == "legacy")
            # In the newest revision, the SDK opens a stream only when it has more than a result.
            streamed = self.last_reply["content-type"] == "text/event-stream"
            expect("in an event stream", streamed, self.streams and self.mode == "legacy")
            await expect_error("another tool", call(client, "delete_all"), 403, "admin")
            expect("its own, afterwards", await call(client, "search", query="tea"), "found tea")

    async def arguments(self) -> None:
        async with self.connect(mint("write")) as client:
            other = call(client, "open_issue", repo="acme/vault")
            await expect_error("another argument", other, 403, "/repo")
            listed = await call(client, "open_issue", repo="acme/shop")
            expect("the listed argument", listed, "opened in acme/shop")

    async def one_resource(self) -> None:
        async with self.connect(mint("mcp:resources/read:notes://public")) as client:
            uris = [resource.uri for resource in (await client.list_resources()).resources]
            expect("a token for one resource lists", uris, ["notes://public"])
            (note,) = (await client.read_resource("notes://public")).contents
            expect("and reads", getattr(note, "text", None), "for everyone")
            private = client.read_resource("notes://private")
            await expect_error("another resource", private, 403, "notes://private")

    async def questions(self) -> None:
        async with self.connect(mint("mcp:tools/call:greet")) as client:
            expect("sampling and elicitation", await call(client, "greet"), "Hello, alice")

    async def watch(self, client: Client) -> tuple[str, asyncio.Task[types.CallToolResult]]:
        """Starts a call that stays open, so its progress cannot have been held back."""
        job = uuid.uuid4().hex
        reports: asyncio.Queue[tuple[float, float | None]] = asyncio.Queue()

        async def report(progress: float, total: float | None, message: str | None) -> None:
            reports.put_nowait((progress, total))

        # The call's own timeout would cancel it too, so it is longer than any wait for that.
        running = asyncio.create_task(client.call_tool("watch", {"job": job}, 25, report))
        await wait_for_file(f"{job}.started")
        if self.streams:
            expect("progress during a call", await asyncio.wait_for(reports.get(), 10), (1, 2))
        assert not running.done() and not Path(f"{job}.cancelled").exists()
        return job, running

    async def endings(self) -> None:
        token = mint("mcp:tools/call:watch", "read")
        async with self.connect(token) as client:
            job, running = await self.watch(client)
            running.cancel()
            await wait_for_file(f"{job}.cancelled")
            print("the server saw the cancellation")
            expect("a call afterwards", await call(client, "search", query="tea"), "found tea")

            job, running = await self.watch(client)
            capgate("revoke", "--token", token)
            # Once a reply has begun, it can only be cut.
            code, cause = (-32000, "stream ended") if self.streams else (401, "token_revoked")
            await expect_error("a call during revocation", running, code, cause)
            await expect_error("the next request", tools(client), 401, "token_revoked")
            if client.protocol_version == NEWEST:
                await wait_for_file(f"{job}.cancelled")
                print("the server stopped the revoked call")


async def main(url: str, streams: bool) -> None:
    for mode, revision in REVISIONS.items():
        print(f"== {revision}, with {'event streams' if streams else 'JSON replies'}")
        agent = Agent(url, mode, streams)
        await agent.one_tool()
        await agent.arguments()
        await agent.one_resource()
        # In a session, the server's questions need an event stream to travel on.
        if streams or revision == NEWEST:
            await agent.questions()
        await agent.endings()


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1], streams="--json" not in sys.argv))
