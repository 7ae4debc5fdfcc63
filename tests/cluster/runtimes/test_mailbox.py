import socket
import threading
from contextlib import closing, suppress

import pytest

from cluster.runtimes import mailbox
from cluster.runtimes.mailbox import Mailbox, StoppedError
from nodeagent.daemon.sockets import Address


@pytest.fixture
def boxes():
    with closing(Mailbox("127.0.0.1")) as a, closing(Mailbox("127.0.0.1")) as b:
        for box in (a, b):
            box.introduce({"a": a.address, "b": b.address})
        yield a, b


def test_messages_of_any_size_arrive_whole_and_in_order(boxes):
    a, b = boxes
    messages = [b"", b"x" * mailbox.CHUNK_BYTES, bytes(range(256)) * 20_000, b"last"]
    for message in messages:
        a.post("b", message)
    assert [b.collect("a") for _ in messages] == messages


def test_stop_ends_a_wait(boxes):
    a, b = boxes
    a.stop("b")
    with pytest.raises(StoppedError):
        b.collect("a")


def test_a_key_that_is_not_listed_gets_nothing_in(boxes):
    a, b = boxes
    with closing(Mailbox("127.0.0.1")) as stranger:
        stranger.introduce({"b": b.address})
        stranger.post("b", b"from a stranger")
        for _ in range(100):
            if not b._board.refused:
                assert not b.serve(0.1)
        a.post("b", b"from a")
        assert b.collect("a") == b"from a"
    assert b._board.refused


def forward(listener, port, budgets):
    """A TCP proxy whose connections each swallow a read and die after their budget of bytes."""

    def pump(source, sink, budget):
        with suppress(OSError):
            while (data := source.recv(4096)) and (budget := budget - len(data)) > 0:
                sink.sendall(data)
        for end in (source, sink):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    for budget in budgets:
        with listener.accept()[0] as near, socket.create_connection(("127.0.0.1", port)) as far:
            back = threading.Thread(target=pump, args=(far, near, float("inf")))
            back.start()
            pump(near, far, budget)
            back.join()


def test_what_a_broken_connection_lost_is_sent_again(monkeypatch):
    monkeypatch.setattr(mailbox, "_FIRST_NUDGE_SECONDS", 0.1)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        with closing(Mailbox("127.0.0.1")) as a, closing(Mailbox("127.0.0.1")) as b:
            port = int(b.address.endpoint.rpartition(":")[2])
            proxy = threading.Thread(
                target=forward, args=(listener, port, [30_000, 30_000, float("inf")]), daemon=True
            )
            proxy.start()
            a.introduce({"b": Address(f"tcp://127.0.0.1:{listener.getsockname()[1]}", b.address.key)})
            b.introduce({"a": a.address})
            messages = [bytes([number]) * 1000 for number in range(200)]
            for message in messages:
                a.post("b", message)
            assert [b.collect("a", lambda: a.serve(0.01)) for _ in messages] == messages
        proxy.join()
