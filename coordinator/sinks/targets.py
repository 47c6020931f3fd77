"""Check the OPC UA nodes that estimates are written to. Each must take one value, and none may be read."""

from collections.abc import Hashable, Iterable, Mapping, Sequence

from asyncua import Client, ua

from ...protocol.errors import SpecError
from ...protocol.external.endpoint import Endpoint
from ...protocol.external.nodes import NodeName, identify_nodes
from ...protocol.spec.plant_spec import PlantSpec


class Targets:
    """Making it refuses the clashes that show without a server."""

    def __init__(self, spec: PlantSpec, endpoint: Endpoint, readers: Sequence[PlantSpec] = ()) -> None:
        """`readers` hold other mappings that the plant may read by."""
        written = spec.tags.opcua.write
        if not written:
            raise SpecError(
                f"--publish {endpoint} writes only to nodes that the spec names. Add "
                f'write = {{ "{spec.states[0]}" = "ns=2;s=…" }} under [opcua], or use --serve-opcua.'
            )
        self._written = {name: f"{text!r}, for {name!r}," for name, text in written.items()}
        self.read = {
            f"{text!r}, of {column!r}": NodeName.parse(column, text)
            for reader in (spec, *readers)
            for column, text in reader.nodes_read.items()
        }
        """It is replaced and never changed, since the session's thread uses it."""
        self._ever_read: dict[Hashable, str] = {}
        """A node stays a plant's input when its namespace moves, and `ns=N` no longer leads to it."""
        self._keys = {name: [NodeName.parse(name, text)] for name, text in written.items()}
        self._refuse_clashes()

    def protect(self, nodes: Iterable[str]) -> bool:
        """Keep off these too, which the plant says that it reads. True if any of them is new."""
        known = set(self.read.values())
        named = {f"{text!r}, in the plant's own --tags": NodeName.parse("the plant", text) for text in nodes}
        if new := {place: node for place, node in named.items() if node not in known}:
            self.read = self.read | new
            self._refuse_clashes()
        return bool(new)

    def _refuse_clashes(self) -> None:
        read: dict[Hashable, str] = {node: place for place, node in self.read.items()}
        if clash := self._doubled(self._keys) or self._overwritten(self._keys, read):
            raise SpecError(f"[opcua] write: {clash}")

    async def clashes(self, client: Client, nodes: Mapping[str, ua.NodeId]) -> tuple[str | None, str | None]:
        """On this server as it is now: a target that takes two values, and one that is read from."""
        namespaces = await client.get_namespace_array()
        read = {place: node for place, name in self.read.items() if (node := name.resolve(namespaces))}
        for place, found in (await identify_nodes(client, namespaces, read)).items():
            self._ever_read |= dict.fromkeys(found, place)
        keys = await identify_nodes(client, namespaces, nodes)
        return self._doubled(keys), self._overwritten(keys, self._ever_read)

    def _doubled(self, keys: Mapping[str, Iterable[Hashable]]) -> str | None:
        taken: dict[Hashable, str] = {}
        for name, found in keys.items():
            for key in found:
                if taken.setdefault(key, name) != name:
                    return f"{self._written[name]} is the node of {taken[key]!r} too. Give each its own."
        return None

    def _overwritten(
        self, keys: Mapping[str, Iterable[Hashable]], read: Mapping[Hashable, str]
    ) -> str | None:
        for name, found in keys.items():
            for key in found:
                if key in read:
                    return f"{self._written[name]} is a node that is read: {read[key]}. Choose another."
        return None


async def server_uris(client: Client) -> Sequence[str]:
    """The server's application URI, and those of the servers whose nodes it passes on."""
    return await client.get_node(ua.ObjectIds.Server_ServerArray).read_value() or []
