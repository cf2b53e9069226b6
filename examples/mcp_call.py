"""Usage: mcp_call.py URL TOKEN [TOOL [NAME=VALUE...]]. The client of docs/guides/mcp.md.

With the official SDK, it lists the tools that the token may use, or calls one of them.
"""

import asyncio
import sys

import httpx2
from mcp import Client, MCPError, types
from mcp.client.streamable_http import streamable_http_client


async def ask(client: Client, call: list[str]) -> str:
    if not call:
        return "\n".join(tool.name for tool in (await client.list_tools()).tools)
    tool, *pairs = call
    result = await client.call_tool(tool, dict(pair.split("=", 1) for pair in pairs))
    return "\n".join(part.text for part in result.content if isinstance(part, types.TextContent))


def refusal(error: BaseException) -> str:
    """The SDK wraps an error in one group for each of its layers."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    assert isinstance(error, MCPError)
    return f"refused: {error.code} {error.message}"


async def main(url: str, token: str, *call: str) -> None:
    async with (
        httpx2.AsyncClient(headers={"Authorization": f"Bearer {token}"}, trust_env=False) as http,
        Client(streamable_http_client(url, http_client=http)) as client,
    ):
        print(await ask(client, list(call)))


if __name__ == "__main__":
    try:
        asyncio.run(main(*sys.argv[1:]))
    except* MCPError as errors:
        sys.exit(refusal(errors))
