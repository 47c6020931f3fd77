"""The publish and subscribe sockets between members. A frame is a topic, a zero byte, and a message."""

from collections.abc import Callable, Collection, Iterator, Mapping
from time import monotonic

import zmq

from ..errors import InputError, RunError
from ..wire.codec import Codec
from ..wire.fast_codec import FastDecoder
from ..wire.messages import PLANT, Greeting, Message, Payload, Readings
from .address import Address
from .transport import NOW, PATIENT_LINK_TIMEOUT, QUICK_LINK_TIMEOUT, Socket, Transport, notice_silence

EVERYONE = "*"
"""The topic that every member subscribes to, beside its own role."""

REDIAL_SECONDS = 10.0
"""libzmq gives up on a link after a refused handshake or an oversized message, so silent ones are renewed."""

BURST = 256
"""The most messages that are read from one socket before the process turns to its other work."""


def waiting_frames(socket: Socket) -> Iterator[bytes]:
    """The frames that can be read without waiting, up to BURST of them."""
    for _ in range(BURST):
        try:
            yield socket.recv(NOW)
        except zmq.Again:
            return


class Publisher:
    def __init__(self, transport: Transport, codec: Codec, slot: int, broadcasts: bool) -> None:
        self.subscribed: set[str] = set()
        self.bytes_sent = 0
        self._codec, self._broadcasts = codec, broadcasts
        self._socket = transport.socket(zmq.XPUB, self._note_subscriptions)
        self._socket.set(zmq.XPUB_VERBOSE, 1)
        port = transport.listen(self._socket, codec.sender, transport.network.bind.shifted(slot))
        self.address = transport.advertised(port, slot)
        self._transport = transport
        # A greeting must carry the run's id, so subscriptions wait until that is known.
        transport.watch(self._socket, 0)

    def open(self, lossless: bool) -> None:
        """Start answering subscriptions. Unless `lossless`, a slow subscriber loses messages."""
        self._socket.set(zmq.XPUB_NODROP, lossless)
        self._socket.set(zmq.LINGER, 1000)
        self._transport.watch(self._socket, zmq.POLLIN)

    def send(self, topic: str, body: bytes) -> None:
        self.send_frame(b"%b\0%b" % (topic.encode(), body))

    def send_frame(self, frame: bytes) -> None:
        try:
            self._socket.send(frame, NOW)
        except zmq.Again:
            raise RunError(f"{self._codec.sender}: a subscriber has stopped reading.") from None
        self.bytes_sent += len(frame)

    def _note_subscriptions(self, events: int) -> None:
        for event in waiting_frames(self._socket):
            topic = event[1:-1].decode(errors="replace")
            if event[:1] != b"\1":
                self.subscribed.discard(topic)
                continue
            self.subscribed.add(topic)
            if (topic == EVERYONE) == self._broadcasts:
                self.send(topic, self._codec.encode(Greeting()))


class Subscriber:
    def __init__(
        self, transport: Transport, codec: Codec, take: Callable[[str, Message, float], None]
    ) -> None:
        self.greeted: set[str] = set()
        self.bytes_received = 0
        self._transport, self._codec, self._take = transport, codec, take
        self._addresses: dict[str, Address] = {}
        self._heard: dict[str, float] = {}
        self._decoder = FastDecoder()
        self._socket = transport.socket(zmq.SUB, self._receive)
        for topic in (EVERYONE, codec.sender):
            self._socket.set(zmq.SUBSCRIBE, topic.encode() + b"\0")

    def open(self, lossless: bool, timeout: float) -> None:
        """`receive_next` will wait up to `timeout` seconds for each message."""
        self._socket.set(zmq.RCVTIMEO, round(1000 * timeout))
        notice_silence(self._socket, PATIENT_LINK_TIMEOUT if lossless else QUICK_LINK_TIMEOUT)

    def follow(self, addresses: Mapping[str, str]) -> None:
        """Listen to these members, at the addresses that they have now."""
        for role, text in addresses.items():
            try:
                address = Address.parse(text)
            except InputError:
                self._codec.drop("malformed")
                continue
            if self._addresses.get(role) != address:
                self._dial(role, address)

    def keep(self, roles: Collection[str]) -> None:
        """Stop listening to all others."""
        for role in self._addresses.keys() - set(roles):
            self._transport.disconnect(self._socket, self._addresses.pop(role))
        self.greeted.intersection_update(roles)

    def redial(self, silent_since: float) -> None:
        for role, address in list(self._addresses.items()):
            if self._heard.get(role, silent_since) < silent_since:
                self._dial(role, address)

    def _dial(self, role: str, address: Address) -> None:
        # A restarted member may get the port that another one had.
        for other, old in list(self._addresses.items()):
            if other == role or old == address:
                self._transport.disconnect(self._socket, old)
                del self._addresses[other]
        self._transport.connect(self._socket, role, address)
        self._addresses[role], self._heard[role] = address, monotonic()
        if role == PLANT:
            self._decoder.expect(self._codec.sender, Readings, self._codec, role)
        else:
            self._decoder.expect(EVERYONE, Payload, self._codec, role)

    def receive_next(self, count: int, end: float) -> bool:
        """Wait for `count` messages on this socket alone, until `end`. False if they stop coming."""
        # Other processes evict the CPU's caches during each wait, so all frames are decoded at the end.
        frames, flowing, receive = [], True, self._socket.recv
        try:
            for _ in range(count):
                frames.append(receive())
                if (now := monotonic()) > end:
                    break
        except zmq.Again:
            flowing = False
        for frame in frames:
            self._deliver(frame, now)
        return flowing

    def _receive(self, events: int) -> None:
        now = monotonic()
        for frame in waiting_frames(self._socket):
            self._deliver(frame, now)

    def _deliver(self, frame: bytes, now: float) -> None:
        self.bytes_received += len(frame)
        if expected := self._decoder.read(frame):
            self._heard[expected[0]] = now
            return self._take(*expected, now)
        if not (envelope := self._codec.admit(frame.partition(b"\0")[2])):
            return
        _, _, sender, message = envelope
        if sender not in self._heard:
            self._codec.drop("unexpected")
            return
        self._heard[sender] = now
        if type(message) is Greeting:
            self.greeted.add(sender)
        else:
            self._take(sender, message, now)
