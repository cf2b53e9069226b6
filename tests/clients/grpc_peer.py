"""`serve`: a gRPC echo server. `call ADDRESS TOKEN`: calls it, and prints what happens."""

import queue
import sys
from concurrent.futures import ThreadPoolExecutor

import grpc

LARGE_METADATA = [("grpc.max_metadata_size", 1 << 16), ("grpc.enable_http_proxy", 0)]


def fail(request, context):
    context.set_trailing_metadata([("details-bin", b"\xff" * 20 * 1024)])
    context.abort(grpc.StatusCode.FAILED_PRECONDITION, "not now")


def chat(requests, context):
    context.add_callback(lambda: print("stream over", flush=True))
    yield from requests


def serve():
    methods = {
        "Who": grpc.unary_unary_rpc_method_handler(
            lambda _, context: dict(context.invocation_metadata())["x-capgate-subject"].encode()
        ),
        "Fail": grpc.unary_unary_rpc_method_handler(fail),
        "Chat": grpc.stream_stream_rpc_method_handler(chat),
    }
    server = grpc.server(
        ThreadPoolExecutor(4), [grpc.method_handlers_generic_handler("Echo", methods)]
    )
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    print(f'{{"port": {port}}}', flush=True)
    server.wait_for_termination()


def report(label, action):
    try:
        print(label, action(), flush=True)
    except grpc.RpcError as error:
        size = len(dict(error.trailing_metadata()).get("details-bin", b""))
        print(label, error.code().name, size, error.details(), flush=True)


def call(address, token):
    channel = grpc.insecure_channel(address, LARGE_METADATA)
    metadata = [("authorization", f"Bearer {token}")]
    report("anonymous", lambda: channel.unary_unary("/Echo/Who")(b""))
    report("who", lambda: channel.unary_unary("/Echo/Who")(b"", metadata=metadata))
    report("fail", lambda: channel.unary_unary("/Echo/Fail")(b"", metadata=metadata))
    outbox = queue.Queue()
    replies = channel.stream_stream("/Echo/Chat")(iter(outbox.get, None), metadata=metadata)
    for message in (b"one", b"two"):
        outbox.put(message)
        report("chat", lambda: next(replies))
    report("idle", lambda: next(replies))
    outbox.put(None)


{"serve": serve, "call": call}[sys.argv[1]](*sys.argv[2:])
