"""A connection to an MQTT broker, for subscribing and publishing. It reconnects after a failure."""

import json
import os
import re
import ssl
import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from time import monotonic, sleep
from typing import Any

from paho.mqtt.client import Client, MQTTMessage, MQTTMessageInfo
from paho.mqtt.enums import CallbackAPIVersion

from ..errors import InputError, SpecError
from .endpoint import CONNECT_SECONDS, RETRY_SECONDS, Endpoint, Link, describe
from .secrets import file_content, login, secret

_KEEPALIVE_SECONDS = 10
_MAX_QUEUED = 20_000
_FLUSH_SECONDS = 2.0


def check_topics(topics: Mapping[str, str]) -> None:
    for column, topic in topics.items():
        if not set(topic).isdisjoint("+#\0") or not 0 < len(topic.encode()) < 2**16:
            raise SpecError(
                f"{topic!r} cannot be the MQTT topic of {column!r}: + and # are wildcards. "
                "Give another under [mqtt]."
            )


def unshared(topic: str) -> str:
    """The topic without the prefix of a shared subscription, as incoming messages name it."""
    return re.sub(r"^(\$share/[^/]+|\$queue)/", "", topic)


class Broker(Link):
    def __init__(
        self,
        endpoint: Endpoint,
        purpose: str,
        topics: Sequence[str] = (),
        receive: Callable[[MQTTMessage], None] = lambda message: None,
        lost: Callable[[], None] | None = None,
    ) -> None:
        super().__init__(endpoint, purpose, lost)
        self._topics = topics
        self._closing = threading.Event()
        self._turned_away = False
        self._last: MQTTMessageInfo | None = None
        client = self._client = Client(CallbackAPIVersion.VERSION2, f"koopmesh{os.urandom(7).hex()}")
        username, password = login("KOOPMESH_MQTT")
        if endpoint.scheme == "mqtts":
            client.tls_set_context(_tls_context())
        elif os.environ.get("KOOPMESH_MQTT_CA") or os.environ.get("KOOPMESH_MQTT_CERTIFICATE"):
            raise InputError(f"{endpoint}: a certificate is set, and mqtt:// is plain text. Write mqtts://.")
        elif password:
            endpoint.check_plain_password("Write mqtts://")
        if username:
            client.username_pw_set(username, password)
        client.connect_timeout = CONNECT_SECONDS
        client.reconnect_delay_set(round(RETRY_SECONDS), round(RETRY_SECONDS))
        client.max_queued_messages_set(_MAX_QUEUED)
        client.max_inflight_messages_set(1000)
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_subscribe = self._on_subscribe
        client.on_connect_fail = lambda *_: self._on_failure()
        client.on_message = lambda client, data, message: receive(message)
        client.connect_async(*endpoint.address, keepalive=_KEEPALIVE_SECONDS)
        client.loop_start()

    def publish(self, topic: str, document: Mapping[str, Any]) -> bool:
        """Queue a message, even while the broker is away. Returns False if the queue is full."""
        self._last = self._client.publish(topic, json.dumps(document, allow_nan=False), qos=1)
        return self._last.rc.name != "MQTT_ERR_QUEUE_SIZE"

    def close(self) -> None:
        end = monotonic() + _FLUSH_SECONDS
        with suppress(RuntimeError, ValueError):
            while self._last and not self._last.is_published() and monotonic() < end:
                sleep(0.01)
        self._closing.set()
        # Its thread ends by itself. Joining it could mean waiting out a connection attempt.
        self._client.disconnect()

    def _on_connect(self, client: Client, data: object, flags: object, reason: Any, more: object) -> None:
        self._turned_away = reason.is_failure
        if reason == "Server unavailable":
            self.down("the broker is unavailable")
        elif reason.is_failure:
            self.refused(
                f"the broker refuses the connection ({str(reason).lower()}). Check KOOPMESH_MQTT_USERNAME "
                "and KOOPMESH_MQTT_PASSWORD."
            )
        elif self._topics:
            client.subscribe([(topic, 1) for topic in self._topics])
        else:
            self.up()

    def _on_subscribe(self, client: Client, data: object, mid: int, reasons: Any, more: object) -> None:
        if denied := [t for t, reason in zip(self._topics, reasons, strict=False) if reason.is_failure]:
            self.refused(f"the broker does not let this user read {denied[0]!r}. Check its access list.")
        else:
            self.up()

    def _on_disconnect(self, *_: object) -> None:
        if self._closing.is_set() or self._turned_away:
            return
        wish = "KOOPMESH_MQTT_CERTIFICATE" if self.endpoint.scheme == "mqtts" else "mqtts://"
        self.down(
            "the broker has closed the connection" + ("" if self.connected else f". It may want {wish}")
        )

    def _on_failure(self) -> None:
        # paho calls this while it handles the exception, and does not pass it on.
        error = sys.exception() or ConnectionError()
        if isinstance(error, ssl.SSLCertVerificationError):
            self.refused(
                f"the broker's certificate is not trusted: {error.verify_message.rstrip('.')}. Set "
                "KOOPMESH_MQTT_CA to the certificate of its issuer, and use the host name that it bears."
            )
        else:
            self.down("the TLS handshake has failed" if isinstance(error, ssl.SSLError) else describe(error))


def _tls_context() -> ssl.SSLContext:
    """It verifies the broker's certificate and host name, against the system's authorities by default."""
    names = ("KOOPMESH_MQTT_CA", "KOOPMESH_MQTT_CERTIFICATE", "KOOPMESH_MQTT_PRIVATE_KEY")
    authority, certificate, key = (
        os.environ[name] if file_content(name) is not None else None for name in names
    )
    try:
        context = ssl.create_default_context(cafile=authority)
    except OSError:
        raise InputError("The file in KOOPMESH_MQTT_CA holds no PEM certificate.") from None
    try:
        if certificate:
            # Without a password to try, OpenSSL would ask for one at the terminal.
            context.load_cert_chain(certificate, key, secret("KOOPMESH_PRIVATE_KEY_PASSWORD") or "")
    except OSError:
        raise InputError(
            "KOOPMESH_MQTT_CERTIFICATE and KOOPMESH_MQTT_PRIVATE_KEY are not a PEM certificate and its key. "
            "If the key is encrypted, set KOOPMESH_PRIVATE_KEY_PASSWORD."
        ) from None
    return context
