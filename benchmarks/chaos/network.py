"""Hosts on a bridge, all in network namespaces of their own. No route leads out of them."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from tempfile import TemporaryDirectory

_TOOLS = ("ip", "nft", "vde_switch", "wirefilter", "chroot", "mount", "docker-compose")
_ROUND_TRIP = """
import socket, sys, time
times = []
for _ in range(3):
    start = time.perf_counter()
    try:
        socket.create_connection((sys.argv[1], 9), 5)
    except ConnectionRefusedError:
        times.append(time.perf_counter() - start)
print(min(times))
"""


def unavailable() -> str | None:
    """Why this machine cannot run a deployment in namespaces, if it cannot."""
    if sys.platform != "linux" or os.getuid():
        return "network namespaces need root on Linux"
    if missing := [tool for tool in _TOOLS if not shutil.which(tool)]:
        return f"{', '.join(missing)} not installed; .ci/run lists the packages"
    try:
        with BridgedHosts(["probe"]) as network:
            network.run("probe", "nft", "add table inet probe")
            network.run("probe", "ip", "tuntap", "add", "probe", "mode", "tap")
    except RuntimeError as error:
        return f"network namespaces are unavailable: {error}"
    return None


def run(*command: object, text: str = "") -> str:
    done = subprocess.run(list(map(str, command)), input=text, capture_output=True, text=True, timeout=900)
    if done.returncode:
        raise RuntimeError(f"{' '.join(map(str, command))}: {done.stderr.strip()}")
    return done.stdout


def end(process: subprocess.Popen) -> None:
    """Kill a process that leads a session, with all that it has started."""
    if process.poll() is None:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
    process.wait()


class BridgedHosts:
    def __init__(self, hosts: list[str]) -> None:
        self.addresses = {host: f"10.213.0.{i}" for i, host in enumerate(hosts, 1)}
        self._ports = {host: f"port{i}" for i, host in enumerate(hosts)}
        self._prefix = f"koopmesh-{os.urandom(4).hex()}"

    def __enter__(self) -> "BridgedHosts":
        with ExitStack() as cleanup:
            for host in (None, *self.addresses):
                run("ip", "netns", "add", self._namespace(host))
                cleanup.callback(run, "ip", "netns", "delete", self._namespace(host))
            self._ip(None, "link add switch up type bridge")
            for host, port in self._ports.items():
                self._ip(
                    None,
                    f"link add {port} type veth peer name eth0 netns {self._namespace(host)}",
                    f"link set {port} master switch up",
                )
                address = f"address add {self.addresses[host]}/24 dev eth0"
                self._ip(host, address, "link set eth0 up", "link set lo up")
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._cleanup.close()

    def inside(self, host: str | None) -> list[str]:
        """What to put before a command to run it on `host`, or on the switch, with mounts of its own."""
        return ["ip", "netns", "exec", self._namespace(host)]

    def run(self, host: str | None, *command: object, text: str = "") -> str:
        return run(*self.inside(host), *command, text=text)

    def round_trip(self, source: str, target: str) -> float:
        """Seconds until a connection to a closed port is refused."""
        return float(self.run(source, sys.executable, "-Sc", _ROUND_TRIP, self.addresses[target]))

    @contextmanager
    def losing(self, host: str, percent: int):
        """Drop that share of the packets to and from `host`. Yields a function that counts them."""
        chance = f"numgen random mod 100 < {percent}" if percent < 100 else ""
        # Packets are dropped on their way in at either end, so that no sender is told.
        with ExitStack() as cleanup:
            for other in self.addresses:
                match = 'iifname "eth0"' if other == host else f"ip saddr {self.addresses[host]}"
                chain = f"type filter hook input priority 0; {match} {chance} counter drop;"
                self.run(other, "nft", "-f", "-", text=f"table ip fault {{\nchain in {{ {chain} }}\n}}\n")
                cleanup.callback(self.run, other, "nft", "delete table ip fault")
            yield lambda: sum(map(self._dropped, self.addresses))

    @contextmanager
    def delaying(self, host: str, milliseconds: int):
        """Delay the link of `host` both ways. It goes through wirefilter, since a kernel may lack netem."""
        port = self._ports[host]
        with ExitStack() as cleanup:
            folder = cleanup.enter_context(TemporaryDirectory())
            self._ip(
                None, "tuntap add near mode tap", "tuntap add far mode tap", "link add detour type bridge"
            )
            cleanup.callback(self._ip, None, "link delete near", "link delete far", "link delete detour")
            self._start(cleanup, "vde_switch", "--hub", "--tap", "near", "--sock", f"{folder}/hub")
            self._await(lambda: os.path.exists(f"{folder}/hub/ctl"))
            self._start(cleanup, "wirefilter", "-v", f"{folder}/hub:tap://far", "-d", milliseconds)
            self._ip(
                None, "link set near master detour up", "link set far master switch up", "link set detour up"
            )
            self._await(
                lambda: all("LOWER_UP" in self._ip(None, f"link show {tap}") for tap in ("near", "far"))
            )
            self._ip(None, f"link set {port} master detour")
            cleanup.callback(self._ip, None, f"link set {port} master switch")
            yield

    def _namespace(self, host: str | None) -> str:
        return f"{self._prefix}-{self._ports[host] if host else 'switch'}"

    def _ip(self, host: str | None, *commands: str) -> str:
        return run("ip", "-n", self._namespace(host), "-batch", "-", text="\n".join(commands) + "\n")

    def _dropped(self, host: str) -> int:
        listed = json.loads(self.run(host, "nft", "--json", "list table ip fault"))["nftables"]
        steps = [step for item in listed for step in item.get("rule", {}).get("expr", ())]
        return sum(step["counter"]["packets"] for step in steps if "counter" in step)

    def _start(self, cleanup: ExitStack, *command: object) -> None:
        # Both programs end when their standard input does.
        process = subprocess.Popen(
            [*self.inside(None), *map(str, command)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        cleanup.enter_context(process)
        cleanup.callback(end, process)

    @staticmethod
    def _await(condition) -> None:
        limit = time.monotonic() + 20
        while not condition():
            if time.monotonic() > limit:
                raise RuntimeError("the delay line did not come up")
            time.sleep(0.02)
