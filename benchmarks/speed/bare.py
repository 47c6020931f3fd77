"""The traffic of a lockstep run with nothing else: the same processes, sockets, links and message sizes.

Nothing is encoded, checked, computed or written. Each process blocks on the one socket that it needs.
"""

import multiprocessing
from collections import Counter
from dataclasses import dataclass
from time import perf_counter, process_time
from typing import NamedTuple

import zmq

_PATIENCE = 60


@dataclass(frozen=True)
class Traffic:
    """Sizes are bytes, one for each agent."""

    peers: list[list[int]]
    readings: list[int]
    payloads: list[int]
    results: list[int]
    tick: int
    lead: int
    """Samples that the plant may be ahead."""
    credit: int
    """Rows after which the coordinator lets it go on."""


class Cost(NamedTuple):
    """Seconds a sample."""

    wall: float
    cpu: list[float]
    """Of each agent."""


def _socket(context, kind):
    socket = context.socket(kind)
    socket.rcvtimeo, socket.linger = 1000 * _PATIENCE, 1000
    return socket


def _join(context, pipe, index: int, sources: list[int], listeners: int):
    """A member's sockets, once every link is up. The plant's index is -1."""
    publisher, subscriber, control = (_socket(context, kind) for kind in (zmq.XPUB, zmq.SUB, zmq.DEALER))
    publisher.xpub_verbose = 1
    pipe.send(publisher.bind_to_random_port("tcp://127.0.0.1"))
    ports, coordinator = pipe.recv()
    subscriber.subscribe(b"*")
    subscriber.subscribe(b"%d\0" % index)
    for source in sources:
        subscriber.connect(f"tcp://127.0.0.1:{ports[source]}")
    for _ in range(2 * listeners):
        publisher.recv()
    control.routing_id = b"member %d" % index
    control.connect(f"tcp://127.0.0.1:{coordinator}")
    control.send(b"")
    return publisher, subscriber, control


def _agent(pipe, traffic: Traffic, samples: int, index: int) -> None:
    peers, listeners = traffic.peers[index], sum(index in others for others in traffic.peers)
    context = zmq.Context()
    publisher, subscriber, control = _join(context, pipe, index, [-1, *peers], listeners)
    result, arrived, readings = bytes(traffic.results[index]), Counter(), 0
    payloads = [b"*" + bytes([turn]) + bytes(traffic.payloads[index] - 2) for turn in range(256)]
    began = process_time()
    for number in range(samples):
        turn, sent = number % 256, False
        while not (sent and arrived[turn] == len(peers)):
            if readings > number and not sent:
                publisher.send(payloads[turn])
                sent = True
            elif (frame := subscriber.recv())[:1] == b"*":
                arrived[frame[1]] += 1
            else:
                readings += 1
        arrived[turn] = 0
        control.send(result)
    pipe.send((process_time() - began) / samples)
    context.destroy()


def _plant(pipe, traffic: Traffic, samples: int) -> None:
    context = zmq.Context()
    publisher, _, control = _join(context, pipe, -1, [], len(traffic.peers))
    frames = [(b"%d\0" % index).ljust(size) for index, size in enumerate(traffic.readings)]
    tick, limit = bytes(traffic.tick), 0
    for number in range(samples):
        while number >= limit:
            limit = int(control.recv()) + traffic.lead
        for frame in frames:
            publisher.send(frame)
        control.send(tick)
    context.destroy()


def run_relay(traffic: Traffic, samples: int) -> Cost:
    """This process is the coordinator."""
    spawn, agents = multiprocessing.get_context("spawn"), len(traffic.peers)
    jobs = [*((_agent, (traffic, samples, index)) for index in range(agents)), (_plant, (traffic, samples))]
    pipes = [spawn.Pipe() for _ in jobs]
    members = [
        spawn.Process(target=job, args=(theirs, *arguments), daemon=True)
        for (job, arguments), (_, theirs) in zip(jobs, pipes, strict=True)
    ]
    with zmq.Context() as context, _socket(context, zmq.ROUTER) as router:
        port = router.bind_to_random_port("tcp://127.0.0.1")
        for member in members:
            member.start()
        ports = [ours.recv() for ours, _ in pipes]
        for ours, _ in pipes:
            ours.send((ports, port))
        for _ in members:
            router.recv_multipart()
        began, received, credited = (
            perf_counter(),
            dict.fromkeys((b"member %d" % i for i in range(-1, agents)), 0),
            0,
        )
        router.send_multipart((b"member -1", b"0"))
        for _ in range(samples * len(members)):
            received[router.recv()] += 1
            router.recv()
            if (rows := min(received.values())) >= credited + traffic.credit:
                router.send_multipart((b"member -1", b"%d" % (credited := rows)))
        elapsed = perf_counter() - began
    cpu = [ours.recv() for ours, _ in pipes[:agents]]
    for member in members:
        member.join(_PATIENCE)
    return Cost(elapsed / samples, cpu)
