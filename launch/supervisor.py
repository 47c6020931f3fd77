"""Child processes that end with their launcher, and are restarted if that is wanted."""

import logging
import os
import selectors
import signal
import socket
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from time import monotonic

from ..protocol.errors import InputError, KoopmeshError, RunError
from .role import ENVIRONMENT, allow_many_files
from .signals import StopRequest, exit_on_signal

_SHORT_LIFE_SECONDS = 5.0
_MAX_SHORT_LIVES = 20
_MEMBER_GRACE_SECONDS = 3.0
_COORDINATOR_GRACE_SECONDS = 60.0

log = logging.getLogger(__name__)


@dataclass(eq=False)
class Child:
    name: str
    arguments: Sequence[str]
    """Of the `koopmesh` command."""
    descriptors: Sequence[int] = ()
    process: subprocess.Popen[bytes] | None = field(default=None, init=False)
    born: float = field(default=0.0, init=False)
    short_lives: int = field(default=0, init=False)
    last_words: bytes = field(default=b"", init=False)

    def error(self, code: int) -> KoopmeshError:
        if self.last_words:
            return (InputError if code == 2 else RunError)(self.last_words.decode(errors="replace"))
        if code < 0 or code > 128:
            hint = " The machine may be out of memory." if code == -signal.SIGKILL else ""
            return RunError(f"The process of {self.name} was ended by signal {abs(code) % 128}.{hint}")
        return RunError(f"The process of {self.name} failed with exit code {code}.")


class Supervisor:
    """Runs a coordinator and its members until the coordinator has finished."""

    def __init__(self, coordinator: Child, members: Sequence[Child], restart: bool) -> None:
        self._coordinator, self._members, self._restart = coordinator, members, restart
        self._selector = selectors.DefaultSelector()
        self._due: dict[Child, float] = {}
        self._errors: dict[Child, KoopmeshError] = {}
        self._finished = False
        self._environment = {k: v for k, v in os.environ.items() if k not in ENVIRONMENT.values()}

    def run(self) -> None:
        allow_many_files()
        stop = StopRequest()
        self._due = dict.fromkeys((self._coordinator, *self._members), 0.0)
        try:
            while not (stop() or self._finished or self._errors):
                # One at a time, so that a signal or an early failure is seen while a large plant starts.
                if due := next((child for child, time in self._due.items() if time <= monotonic()), None):
                    del self._due[due]
                    self._start(due)
                for child, code in self._reap(0 if due else 0.1):
                    if not stop():
                        self._judge(child, code)
        finally:
            self._shut_down(stop)
            exit_on_signal()
        if self._finished:
            return
        if self._errors:
            # The others' errors are often mere echoes of bad input, or of the coordinator's error.
            bad_input = next(
                (error for error in self._errors.values() if isinstance(error, InputError)), None
            )
            raise bad_input or self._errors.get(self._coordinator) or next(iter(self._errors.values()))
        stop.exit()

    def _start(self, child: Child) -> None:
        # Ctrl-C is for the launcher alone, which stops the children in good order. They inherit the mask.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            ours, theirs = socket.socketpair()
            with theirs:
                command = [sys.executable, "-P", "-m", __package__, *child.arguments]
                child.process = subprocess.Popen(
                    [*command, f"--lifeline={theirs.fileno()}"],
                    pass_fds=(theirs.fileno(), *child.descriptors),
                    env=self._environment,
                )
        except OSError as error:
            raise RunError(
                f"Cannot start {child.name}: {error.strerror}. Try --agents-per-process."
            ) from None
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        child.born, child.last_words = monotonic(), b""
        self._selector.register(ours, selectors.EVENT_READ, (child, ours))

    def _reap(self, timeout: float) -> list[tuple[Child, int]]:
        ended = []
        for key, _ in self._selector.select(timeout):
            child, lifeline = key.data
            if words := lifeline.recv(65536):
                child.last_words += words
                continue
            self._selector.unregister(lifeline)
            lifeline.close()
            ended.append((child, child.process.wait()))
            child.process = None
        return ended

    def _judge(self, child: Child, code: int) -> None:
        if code == 0:
            self._finished |= child is self._coordinator
            return
        error, short = child.error(code), monotonic() - child.born < _SHORT_LIFE_SECONDS
        child.short_lives = child.short_lives + 1 if short else 0
        killed = code < 0 or code > 128
        # What fails by itself at once, or on its input, or on the output folder, would only fail again.
        curable = killed or not (short or code == 2 or (child is self._coordinator and child.last_words))
        if self._restart and curable and child.short_lives < _MAX_SHORT_LIVES:
            log.warning("%s Restarting it.", error)
            self._due[child] = monotonic() + 0.1 * child.short_lives
        else:
            self._errors[child] = error

    def _shut_down(self, stop: StopRequest) -> None:
        graces = dict.fromkeys(self._members, _MEMBER_GRACE_SECONDS)
        graces[self._coordinator] = _COORDINATOR_GRACE_SECONDS
        for child in graces:
            if child.process:
                child.process.terminate()
                child.process.send_signal(signal.SIGCONT)
        began = monotonic()
        while self._selector.get_map():
            insisted = stop.signals.count(signal.SIGINT) > 2
            for child, grace in graces.items():
                if child.process and (insisted or monotonic() - began > grace):
                    with suppress(OSError):
                        child.process.kill()
            for child, code in self._reap(0.1):
                if child.last_words:
                    self._errors.setdefault(child, child.error(code))
        self._selector.close()
