"""The role commands as a deployment starts them."""

import json
import os

from koopmesh.protocol.net.keys import ALLOW_LIST, make_keys
from koopmesh.protocol.wire.messages import COORDINATOR, OBSERVER, PLANT, agent_role
from support.processes import Job, free_port, koopmesh


class Site:
    """The three tanks' services. Each finds the coordinator by name, through its environment."""

    def __init__(self, stack, folder, job):
        self._stack, self._job = stack, job
        self.folder, self.out, self.port = folder, folder / "out", free_port()
        self.keys = None

    def lock(self):
        self.keys = self.folder / "keys"
        agents = {name: [agent_role(name)] for name in ("s0", "s1", "s2")}
        make_keys(
            self.keys, {"coordinator": [COORDINATOR], "plant": [PLANT], "operator": [OBSERVER], **agents}
        )

    def environment(self, service):
        own = {"COORDINATOR": f"localhost:{self.port}", "HEALTH_FILE": self.folder / f"{service}.alive"}
        if self.keys:
            own |= {"KEY": self.keys / f"{service}.key", "ALLOW": self.keys / ALLOW_LIST}
        return {**os.environ, **{f"KOOPMESH_{name}": str(value) for name, value in own.items()}}

    def start(self, service, *more):
        role = {
            "coordinator": ["coordinator", "--out", self.out, "--bind", f"localhost:{self.port}"],
            "plant": ["plant"],
        }.get(service, ["agent", "--name", service])
        return self._stack.enter_context(Job(*role, *self._job, *more, env=self.environment(service)))

    def ask(self):
        return json.loads(
            koopmesh("status", "--json", "--timeout=60", env=self.environment("operator")).stdout
        )
