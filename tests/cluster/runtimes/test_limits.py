"""Many actors need many sockets. Each test lowers the limits of a process of its own."""

import subprocess
import sys

import pytest

from cluster.runtimes.child import python_environment

resource = pytest.importorskip("resource")
PEERS = 1100
# A driver's mailbox exchanges a message with each peer. The peers are bare sockets of one other process.
DRIVER = """
import json, subprocess, sys
from cluster.runtimes.mailbox import Mailbox
from nodeagent.daemon.sockets import Address
count = int(sys.argv[1])
mailbox = Mailbox("127.0.0.1", count)
command = [sys.executable, "-c", sys.argv[2], str(count), *vars(mailbox.address).values()]
with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as peers:
    mailbox.introduce({str(n): Address(*at) for n, at in enumerate(json.loads(peers.stdout.readline()))})
    for n in range(count):
        mailbox.post(str(n), str(n).encode())
    print(sum(mailbox.collect(str(n)) == str(n).encode() for n in range(count)))
"""
ECHOING_PEERS = """
import json, resource, sys, zmq
count, endpoint, key = int(sys.argv[1]), sys.argv[2], sys.argv[3].encode()
resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
context = zmq.Context()
context.max_sockets, context.linger, peers = 3 * count, 0, []
for _ in range(count):
    inbox, outbox = context.socket(zmq.PULL), context.socket(zmq.PUSH)
    public, secret = zmq.curve_keypair()
    inbox.curve_secretkey, inbox.curve_server = secret, True
    inbox.bind("tcp://127.0.0.1:*")
    outbox.curve_publickey, outbox.curve_secretkey, outbox.curve_serverkey = public, secret, key
    peers.append((inbox, outbox, public.decode()))
print(json.dumps([(inbox.last_endpoint.decode(), public) for inbox, _, public in peers]), flush=True)
for inbox, outbox, _ in peers:
    message = inbox.recv()
    outbox.connect(endpoint)
    outbox.send(message)
sys.stdin.read()
"""


def limited(soft, hard, *arguments, **options):
    command = ["sh", "-c", f'ulimit -Sn {soft} && ulimit -Hn {hard} && exec "$@"', "sh", sys.executable]
    return subprocess.run(
        [*command, *arguments], env=python_environment(), capture_output=True, text=True, **options
    )


@pytest.mark.slow
@pytest.mark.skipif(0 < resource.getrlimit(resource.RLIMIT_NOFILE)[1] < 6000, reason="needs 6,000 open files")
def test_a_driver_holds_more_streams_than_the_usual_limits_allow():
    done = limited(1024, 6000, "-c", DRIVER, str(PEERS), ECHOING_PEERS, timeout=300)
    assert done.stdout.split() == [str(PEERS)], done.stderr


@pytest.mark.slow
def test_too_many_actors_are_refused_before_anything_starts(tmp_path):
    keys = ["--set", "network.nodes=400", "--set", "runtime.actors=400", "--set", "estimator.method=gradient"]
    done = limited(256, 256, "-m", "driftmesh", "run", "rain", *keys, "--set", "steps=2", cwd=tmp_path)
    assert (done.returncode, "400 actors need 1,328 open files" in done.stderr) == (2, True), done.stderr
    assert not list(tmp_path.iterdir())
