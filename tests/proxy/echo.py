"""A gRPC server and client, with bytes for messages: `serve`, or `call ADDRESS CA_FILE`."""

import queue
import sys
from concurrent.futures import ThreadPoolExecutor

import grpc


def unary(request, context):
    if request == b"fail":
        context.abort(grpc.StatusCode.NOT_FOUND, "no such thing")
    context.set_trailing_metadata([("x-len", str(len(request)))])
    return request[::-1]


def chat(requests, context):
    yield b"hello"
    for request in requests:
        yield request.upper()


def serve():
    server = grpc.server(ThreadPoolExecutor(8))
    methods = {
        "Unary": grpc.unary_unary_rpc_method_handler(unary),
        "Chat": grpc.stream_stream_rpc_method_handler(chat),
    }
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("test.Echo", methods)])
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    print(port, flush=True)
    server.wait_for_termination()


def call(address, authority):
    with open(authority, "rb") as file:
        credentials = grpc.ssl_channel_credentials(file.read())
    options = [("grpc.ssl_target_name_override", "a.example"), ("grpc.enable_http_proxy", 0)]
    channel = grpc.secure_channel(address, credentials, options)
    reverse = channel.unary_unary("/test.Echo/Unary")
    large = bytes(range(256)) * 12_000
    answer, done = reverse.with_call(large, timeout=30)
    print(answer == large[::-1], dict(done.trailing_metadata()))
    try:
        reverse(b"fail", timeout=30)
    except grpc.RpcError as error:
        print(error.code().name, error.details())
    calls = [reverse.future(b"%d" % number, timeout=30) for number in range(150)]
    print(all(sent.result() == (b"%d" % number)[::-1] for number, sent in enumerate(calls)))

    # Each message waits for the answer to the last, so neither direction can be held back.
    outbox = queue.Queue()
    answers = channel.stream_stream("/test.Echo/Chat")(iter(outbox.get, None), timeout=30)
    print(next(answers).decode())
    for word in [b"one", b"two"]:
        outbox.put(word)
        print(next(answers).decode())
    outbox.put(None)
    print(list(answers), answers.code().name)


if sys.argv[1] == "serve":
    serve()
else:
    call(*sys.argv[2:])
