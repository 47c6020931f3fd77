"""Child processes that end with their launcher, and are restarted if that is wanted."""

import logging
import os
import selectors
import signal
import socket
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from tempfile import TemporaryFile
from time import monotonic
from typing import IO

from ...protocol.errors import InputError, KoopmeshError, RunError
from .role import ENVIRONMENT, allow_many_files
from .signals import StopRequest, exit_on_signal

COMMAND = (sys.executable, "-P", "-m", "koopmesh.launch")
"""The `koopmesh` command of this interpreter."""

_SHORT_LIFE_SECONDS = 5.0
_MAX_SHORT_LIVES = 20
_MEMBER_GRACE_SECONDS = 3.0
_COORDINATOR_GRACE_SECONDS = 60.0
_FROZEN_SECONDS, _LEAST_FROZEN_SECONDS = 30.0, 5.0

log = logging.getLogger(__name__)


@contextmanager
def as_batch_job() -> Iterator[None]:
    """On Linux, children started meanwhile finish their step before one that they woke gets the core.

    That speeds up a job without deadlines where processes outnumber cores.
    """
    with ExitStack() as undo:
        with suppress(AttributeError, OSError):
            if os.sched_getscheduler(0) == os.SCHED_OTHER:
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
                undo.callback(os.sched_setscheduler, 0, os.SCHED_OTHER, os.sched_param(0))
        yield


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
    pulse: IO[bytes] | None = field(default=None, init=False)
    """Its health file. It has no name, so nothing is left behind however the launcher ends."""
    pulse_ns: int = field(default=0, init=False)
    silence: float = field(default=0.0, init=False)

    def new_pulse(self) -> int | None:
        """The descriptor of a health file that has not been touched, if one can be had."""
        with suppress(OSError):
            self.pulse = self.pulse or TemporaryFile()  # noqa: SIM115
            os.utime(self.pulse.fileno(), ns=(0, 0))
            self.pulse_ns, self.silence = 0, 0.0
            return self.pulse.fileno()
        return None

    def error(self, code: int) -> KoopmeshError:
        if self.last_words:
            return (InputError if code == 2 else RunError)(self.last_words.decode(errors="replace"))
        if code < 0 or code > 128:
            hint = " The machine may be out of memory." if code == -signal.SIGKILL else ""
            return RunError(f"The process of {self.name} was ended by signal {abs(code) % 128}.{hint}")
        return RunError(f"The process of {self.name} failed with exit code {code}.")


class Supervisor:
    """Runs a coordinator and its members until the coordinator has finished."""

    def __init__(
        self, coordinator: Child, members: Sequence[Child], restart: bool, patience: float | None = None
    ) -> None:
        """With `restart`, a child whose loop stands still for `patience` seconds is killed and restarted."""
        self._patience = max(patience or _FROZEN_SECONDS, _LEAST_FROZEN_SECONDS)
        self._watched = monotonic()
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
                self._kill_frozen()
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
                command = [*COMMAND, *child.arguments]
                descriptors = [theirs.fileno(), *child.descriptors]
                if self._restart and (pulse := child.new_pulse()) is not None:
                    command.append(f"--health-file=/dev/fd/{pulse}")
                    descriptors.append(pulse)
                child.process = subprocess.Popen(
                    [*command, f"--lifeline={theirs.fileno()}"],
                    pass_fds=descriptors,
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

    def _kill_frozen(self) -> None:
        now = monotonic()
        if now - self._watched < 0.5:
            return
        # A pause of the launcher's own, as by Ctrl-Z, is not held against its children.
        elapsed, self._watched = min(now - self._watched, 1.0), now
        for child in (self._coordinator, *self._members):
            # Loading a model or a history takes as long as it takes, and comes before the first pulse.
            if child.process and child.pulse and (stamp := os.fstat(child.pulse.fileno()).st_mtime_ns):
                child.silence = child.silence + elapsed if stamp == child.pulse_ns else 0.0
                child.pulse_ns = stamp
                if child.silence > self._patience:
                    child.last_words = (
                        f"The process of {child.name} has been frozen for {self._patience:g} s.".encode()
                    )
                    child.process.kill()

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
        for child in graces:
            if child.pulse:
                child.pulse.close()
