"""The base of both coordinators. It hands out addresses, starts the members together and watches them.

The phases:
    WAITING → LINKING    when the plant has made its offer
    LINKING → WAITING    under a new run id, when a member restarts and a lost message could not be made good
    LINKING → RUNNING    when every member is ready
    any → FINISHED       when the job is done
    any → FAILED         on an error, unless the run is paced: its members go on, and wait for a restart
"""

import json
import logging
import os
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from time import monotonic
from typing import Any

import zmq

from ..protocol.errors import InputError, KoopmeshError, RunError
from ..protocol.net.pub_sub import BURST
from ..protocol.net.transport import NOW, Transport, notice_silence
from ..protocol.wire.codec import Codec
from ..protocol.wire.messages import (
    COORDINATOR,
    NONE,
    PLANT,
    Failure,
    Heartbeat,
    Message,
    Offer,
    Orders,
    Phase,
    Query,
    Status,
    SwapAnswer,
    SwapPiece,
    agent_role,
)
from .recording.run_folder import new_status
from .text import first_few

HOUSEKEEPING_SECONDS = 0.25
SILENT_SECONDS = 3.0
_FAREWELL_SECONDS = 3.0

log = logging.getLogger(__name__)


@dataclass
class Contact:
    """What is known of one member."""

    heartbeat: Heartbeat | None = None
    route: bytes = b""
    heard: float = -float("inf")
    restarts: int = 0
    earlier_drops: Counter[str] = field(default_factory=Counter)
    """Those of its earlier lives."""

    @property
    def drops(self) -> dict[str, int]:
        return dict(self.earlier_drops + Counter(self.heartbeat.drops if self.heartbeat else {}))


class Hub(ABC):
    link_timeout: float

    def __init__(
        self, transport: Transport, model: str, agents: Sequence[str], patience: float, descriptor: int | None
    ) -> None:
        """`patience` is the seconds without progress after which a run that cannot go on is given up."""
        self.codec = Codec(COORDINATOR, model, transport.network.run or os.urandom(8).hex())
        self.agents = {agent_role(name): name for name in agents}
        self.contacts = {role: Contact() for role in (PLANT, *self.agents)}
        self.phase = Phase.WAITING
        self.offer: Offer | None = None
        self.patience = patience
        self.idle = 0.0
        self._transport = transport
        self._socket = transport.socket(zmq.ROUTER, self._receive)
        notice_silence(self._socket, self.link_timeout)
        port = transport.listen(self._socket, COORDINATOR, transport.network.bind, descriptor)
        self.address = transport.network.bind._replace(port=port)
        self._socket.set(zmq.LINGER, 1000)

    @abstractmethod
    def take(self, sender: str, message: Message, now: float) -> None:
        """Handle one of the job's own messages."""

    @abstractmethod
    def work(self, now: float) -> bool:
        """Called while running, after messages have come in. True when the job is done."""

    @abstractmethod
    def begin(self, offer: Offer) -> None:
        """Called when the barrier opens."""

    def housekeep(self, now: float) -> None:  # noqa: B027
        """Called a few times a second while running."""

    def acknowledge(self, role: str, orders: Orders, heartbeat: Heartbeat | None, now: float) -> Orders:
        """Fill in what the job has to say to a member, in answer to `heartbeat` if there is one."""
        return orders

    def consider_swap(self, piece: SwapPiece, now: float) -> SwapAnswer:
        """Answer a piece of a new model."""
        return SwapAnswer(
            piece.swap, NONE, "refused", "Only a paced run that has started can swap its model."
        )

    @property
    def tolerant(self) -> bool:
        """The run goes on without a member that fails."""
        return self.offer is not None and not self.offer.lockstep

    def run(self, stopping: Callable[[], bool], pulse: Callable[[], None]) -> bool:
        """Serve until the job is done, which gives True, or until `stopping` says so."""
        tidied = monotonic()
        try:
            while not stopping():
                now = monotonic()
                if self.phase is Phase.RUNNING and self.work(now):
                    self._finish()
                    return True
                if now >= tidied + HOUSEKEEPING_SECONDS:
                    # A pause of this process, as by Ctrl-Z, is not held against the others.
                    self.idle += min(now - tidied, 1.0)
                    tidied = now
                    pulse()
                    self._check_progress(now)
                self._transport.wait(tidied + HOUSEKEEPING_SECONDS - now)
        except KoopmeshError as error:
            for role in () if self.tolerant else self.contacts:
                self.dismiss(role, f"The run has failed: {error}")
            raise
        return False

    def enter(self, phase: Phase) -> None:
        self.phase, self.idle = phase, 0.0
        self.order_all()

    def order_all(self) -> None:
        for role in self.contacts:
            self.order(role)

    def send(self, role: str, message: Message) -> None:
        self._socket.send_multipart((self.contacts[role].route, self.codec.encode(message)), NOW)

    def dismiss(self, role: str, reason: str) -> None:
        if self.contacts[role].route:
            self.send(role, _bare_orders(Phase.FAILED, reason))

    def order(self, role: str, heartbeat: Heartbeat | None = None) -> None:
        latest = self.contacts[role].heartbeat
        if latest is None:
            return
        wanted = ((other, self.contacts.get(other)) for other in latest.wants)
        addresses = {other: found.heartbeat.address for other, found in wanted if found and found.heartbeat}
        period, deadline = (self.offer.period, self.offer.deadline) if self.offer else (0.0, 0.0)
        orders = Orders(NONE, 0, NONE, NONE, self.phase, addresses, period, deadline, 0.0, "")
        self.send(role, self.acknowledge(role, orders, heartbeat, monotonic()))

    def status(self, now: float) -> dict[str, Any]:
        return new_status(
            self.codec.run,
            self.phase.value,
            coordinator={"pid": os.getpid(), "address": str(self.address), "drops": dict(self.codec.drops)},
            plant=self._describe(self.contacts[PLANT], now),
            agents={name: self._describe(self.contacts[role], now) for role, name in self.agents.items()},
        )

    def _describe(self, contact: Contact, now: float) -> dict[str, Any]:
        beat = contact.heartbeat
        if beat is None:
            return {"pid": None, "state": "absent" if self.phase is Phase.RUNNING else "waiting"}
        if beat.finished:
            state = "finished"
        elif now - contact.heard > SILENT_SECONDS and self.tolerant:
            state = "absent"
        else:
            state = "running" if self.phase is Phase.RUNNING else "ready" if beat.ready else "starting"
        facts = {"address": beat.address, "restarts": contact.restarts, "drops": contact.drops}
        return {"pid": beat.pid, "state": state, **facts, **beat.usage}

    def _receive(self, events: int) -> None:
        socket, now = self._socket, monotonic()
        for _ in range(BURST):
            try:
                route = socket.recv(NOW)
            except zmq.Again:
                return
            frame = socket.recv(NOW, copy=False)
            if frame.more:
                socket.recv_multipart(NOW)
                self.codec.drop("malformed")
            elif envelope := self.codec.admit(frame.bytes):
                run, _, sender, message = envelope
                if type(message) is Query:
                    answer = Status(json.dumps(self.status(now)))
                    socket.send_multipart((route, self.codec.encode(answer)), NOW)
                elif type(message) is SwapPiece:
                    socket.send_multipart(
                        (route, self.codec.encode(self._admit_swap(run, message, now))), NOW
                    )
                elif sender not in self.contacts:
                    self.codec.drop("unexpected")
                elif run and run != self.codec.run:
                    self.codec.drop("other_run")
                    # This makes a member that is left over from an earlier run start afresh.
                    if type(message) is Heartbeat:
                        socket.send_multipart((route, self.codec.encode(_bare_orders(Phase.WAITING))), NOW)
                else:
                    self._dispatch(route, sender, message, now)

    def _admit_swap(self, run: str, piece: SwapPiece, now: float) -> SwapAnswer:
        if not (self._transport.network.keys or self.address.is_loopback):
            reason = (
                "The coordinator listens off loopback without keys. Only a run with keys takes a swap there."
            )
        elif run and run != self.codec.run:
            reason = f"The coordinator at {self.address} has another run. Check the folder and --coordinator."
        else:
            return self.consider_swap(piece, now)
        return SwapAnswer(piece.swap, NONE, "refused", reason)

    def _dispatch(self, route: bytes, sender: str, message: Message, now: float) -> None:
        if type(message) is Heartbeat:
            self._note_heartbeat(route, sender, message, now)
        elif type(message) is Offer and sender == PLANT:
            self.consider(message)
        elif type(message) is Failure and (self.tolerant or (self.offer is None and sender != PLANT)):
            log.warning("%s has failed, and can join again: %s", sender, message.reason)
        elif type(message) is Failure:
            raise (InputError if message.bad_input else RunError)(message.reason)
        else:
            self.contacts[sender].heard = now
            self.take(sender, message, now)

    def consider(self, offer: Offer) -> None:
        """Take the plant's offer. It comes again whenever the plant is restarted."""
        self.offer = offer
        if self.phase is Phase.WAITING:
            for note in offer.notes:
                log.info("%s", note)
            self.enter(Phase.LINKING)
            self._check_barrier()

    def _note_heartbeat(self, route: bytes, role: str, beat: Heartbeat, now: float) -> None:
        contact = self.contacts[role]
        before = contact.heartbeat
        reborn = before is not None and before.incarnation != beat.incarnation
        if before and reborn:
            if self.phase is Phase.RUNNING and not self.tolerant:
                raise RunError(f"{role} was restarted, which only a paced run survives. Run it again.")
            if self.phase is Phase.LINKING and not self.tolerant:
                # The others have said that they are ready, but their links to it are those of its last life.
                self.codec.run, self.phase, self.offer = os.urandom(8).hex(), Phase.WAITING, None
                self.contacts.update({other: Contact() for other in self.contacts})
                return
            contact.restarts += 1
            contact.earlier_drops.update(before.drops)
        contact.heartbeat, contact.route, contact.heard = beat, route, now
        if before is None or (before.number, before.ready) != (beat.number, beat.ready):
            self.idle = 0.0
        self.order(role, beat)
        if before is None or reborn:
            for other, listener in self.contacts.items():
                if listener.heartbeat and role in listener.heartbeat.wants:
                    self.order(other)
        self._check_barrier()

    def _unready(self) -> list[str]:
        missing = [role for role, contact in self.contacts.items() if not contact.heartbeat]
        return missing or [r for r, c in self.contacts.items() if c.heartbeat and not c.heartbeat.ready]

    def _check_barrier(self, force: bool = False) -> None:
        if self.offer and self.phase is Phase.LINKING and (force or not self._unready()):
            self.begin(self.offer)
            self.enter(Phase.RUNNING)

    def _check_progress(self, now: float) -> None:
        if self.phase is Phase.RUNNING:
            self.housekeep(now)
        if self.idle < self.patience or self.phase is Phase.WAITING:
            return
        if self.phase is Phase.LINKING and self.tolerant:
            log.warning("Starting without %s, which can join later.", first_few(self._unready()))
            self._check_barrier(force=True)
        elif self.phase is Phase.LINKING:
            raise RunError(
                f"{first_few(self._unready())} did not join within {self.patience:g} s. Check that each is "
                "running with the same model and keys, and can reach the others, or raise --patience."
            )
        elif not self.tolerant:
            silent = [role for role, c in self.contacts.items() if now - c.heard > self.patience / 2]
            cause = f"there is no word from {first_few(silent)}" if silent else "a link has broken"
            raise RunError(
                f"Nothing has moved for {self.patience:g} s: {cause}. If it is only slow, raise --patience."
            )

    def _finish(self) -> None:
        """Dismiss the members. Their last heartbeats hold their final counts."""
        self.enter(Phase.FINISHED)
        end = monotonic() + _FAREWELL_SECONDS
        present = [
            c for c in self.contacts.values() if not self.tolerant or end - c.heard < 2 * SILENT_SECONDS
        ]
        while monotonic() < end and any(c.heartbeat and not c.heartbeat.finished for c in present):
            self._transport.wait(end - monotonic())


def _bare_orders(phase: Phase, reason: str = "") -> Orders:
    return Orders(NONE, 0, NONE, NONE, phase, {}, 0.0, 0.0, 0.0, reason)
