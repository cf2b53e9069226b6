"""Usage: mcp_server.py PORT [--json].

The official SDK as the server of mcp-tools.sh and mcp-login.sh. It has no authorization, and
replies with event streams unless told otherwise.
"""

import sys
from pathlib import Path
from typing import Annotated

import anyio
from mcp.server.mcpserver import Context, Elicit, MCPServer, Resolve, Sample
from mcp.types import CreateMessageResult, SamplingMessage, TextContent
from pydantic import BaseModel

server = MCPServer("notes")


class Name(BaseModel):
    name: str


def ask_model() -> Sample:
    question = SamplingMessage(role="user", content=TextContent(text="A greeting?"))
    return Sample([question], max_tokens=10)


def ask_user() -> Elicit[Name]:
    return Elicit("Your name?", Name)


@server.tool()
def search(query: str) -> str:
    return f"found {query}"


@server.tool()
def open_issue(repo: str) -> str:
    return f"opened in {repo}"


@server.tool()
def delete_all() -> str:
    return "deleted"


@server.tool()
def greet(
    greeting: Annotated[CreateMessageResult, Resolve(ask_model)],
    user: Annotated[Name, Resolve(ask_user)],
) -> str:
    assert isinstance(greeting.content, TextContent)
    return f"{greeting.content.text}, {user.name}"


@server.tool()
async def watch(job: str, context: Context) -> None:
    """Outlasts the client's patience. Files tell the client how far the call came."""
    try:
        await context.report_progress(1, 2)
        Path(f"{job}.started").touch()
        await anyio.sleep(30)
    except anyio.get_cancelled_exc_class():
        Path(f"{job}.cancelled").touch()
        raise


@server.resource("notes://public")
def public() -> str:
    return "for everyone"


@server.resource("notes://private")
def private() -> str:
    return "for alice"


if __name__ == "__main__":
    server.run(
        "streamable-http",
        port=int(sys.argv[1]),
        json_response="--json" in sys.argv,
        json_cancel_on_disconnect="--json" in sys.argv,
    )
