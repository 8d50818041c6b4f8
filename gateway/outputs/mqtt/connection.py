"""How to reach the broker: address, identity, login and TLS."""

import hashlib
import logging
import secrets
import socket
import ssl
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit

import aiomqtt
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from gateway.core.errors import InputError
from gateway.core.values.broker import without_secrets
from gateway.outputs.config import Mqtt
from gateway.outputs.credentials import read_secret

_LOGIN_REFUSED = (0x86, 0x87)


def _default_client_id(topic_prefix: str) -> str:
    """Two gateways with one ID would throw each other off; a fleet of Pis shares a host name."""
    identity = topic_prefix.encode()
    for path in (Path("/etc/machine-id"), Path("/proc/device-tree/serial-number")):
        with suppress(OSError):
            identity += path.read_bytes()
    return f"bms-{socket.gethostname()}-{hashlib.sha256(identity).hexdigest()[:8]}"


def _tls_context(settings: Mqtt) -> ssl.SSLContext:
    trusted = settings.server_cert_file or settings.ca_file
    try:
        context = ssl.create_default_context(cafile=trusted)
        if settings.server_cert_file:
            # Only the holder of that certificate's key passes, whichever name it has.
            context.check_hostname = False
            context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        if trusted:
            # From Python 3.13 a CA needs extensions that `openssl req -x509` leaves out, as in
            # Mosquitto's manual. The chain, the dates and the host name are still verified.
            context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if settings.cert_file:
            context.load_cert_chain(settings.cert_file, settings.key_file, password=lambda: "")
    except OSError as error:
        files = ", ".join(str(f) for f in (trusted, settings.cert_file, settings.key_file) if f)
        raise InputError(
            f"mqtt: cannot load {files}: {error}. Give readable, unencrypted PEM files."
        ) from None
    return context


def reason_of(error: BaseException) -> int | None:
    """The reason code with which the broker refused the connection, if it did."""
    return getattr(getattr(error, "rc", None), "value", None)


class Connection:
    """Makes MQTT clients. It reads every secret at once, so that a mistake shows at start."""

    def __init__(
        self, settings: Mqtt, credential: str = "mqtt-password", is_live: bool = True
    ) -> None:
        self.settings = settings
        self.is_live = is_live
        """If not, it carries a recording, which must leave a daemon's topics as they are."""
        url = urlsplit(settings.url)
        self._tls = _tls_context(settings) if url.scheme == "mqtts" else None
        self._host = url.hostname or ""
        self._port = url.port or (8883 if self._tls else 1883)
        self.address = without_secrets(settings.url)
        """For messages: without the rest of the URL, which could hold a secret."""
        self._password = read_secret(settings.password_file, credential)
        if settings.password is not None:
            self._password = settings.password.get_secret_value()
        self.client_id = settings.client_id or _default_client_id(settings.topic_prefix)
        if not is_live:
            self.client_id += f"-{secrets.token_hex(3)}"  # The daemon's own would throw it off.
        self.qos = 1
        self.may_retain = True
        """As far as the broker allowed when it last answered."""
        self.page_url: str | None = None
        """What Home Assistant links to."""

    @property
    def protocols(self) -> list[aiomqtt.ProtocolVersion]:
        """To try, in order. Only MQTT 5 says that a message was refused."""
        newer = aiomqtt.ProtocolVersion.V5
        older = aiomqtt.ProtocolVersion.V311
        return {"auto": [newer, older], "5": [newer], "3.1.1": [older]}[self.settings.protocol]

    def client(
        self, pack: str, will_topic: str, protocol: aiomqtt.ProtocolVersion
    ) -> aiomqtt.Client:
        """A connection has one last will, so each pack has a connection of its own."""
        settings = self.settings
        will = aiomqtt.Will(will_topic, "offline", self.qos, self.may_retain)
        return aiomqtt.Client(
            self._host,
            self._port,
            username=settings.username,
            password=self._password,
            identifier=f"{self.client_id}-{pack}",
            protocol=protocol,
            will=will if self.is_live else None,
            tls_context=self._tls,
            timeout=settings.timeout_s,
            keepalive=int(3 * settings.timeout_s),
            max_queued_incoming_messages=16,
            logger=logging.getLogger("aiomqtt"),  # Its own would pass nothing below a warning.
        )

    def listener(self) -> Client:
        """Connected, for a thread to read. Its ID is new, so `check` can listen beside `run`."""
        client = Client(CallbackAPIVersion.VERSION2, f"{self.client_id}-{secrets.token_hex(3)}")
        if self.settings.username:
            client.username_pw_set(self.settings.username, self._password)
        if self._tls:
            client.tls_set_context(self._tls)
        client.connect(self._host, self._port, keepalive=int(self.settings.timeout_s))
        return client

    @staticmethod
    def explain(error: BaseException) -> str:
        """Why a connection failed, with the remedy."""
        text = f"{error}" + (f": {error.__cause__}" if error.__cause__ else "")
        if reason_of(error) in _LOGIN_REFUSED:
            return f"the broker refused the login ({error}). Check mqtt.username and the password"
        if "CERTIFICATE_VERIFY_FAILED" not in text:
            return f"{text}. Check the address and that the broker is running"
        if "mismatch" in text:
            return f"{text}. Use the name that is in the broker's certificate in mqtt.url"
        if "self-signed certificate" in text and "chain" not in text:
            return f"{text}. Save the broker's own certificate, and name it in server_cert_file"
        if "expired" in text or "not yet valid" in text:
            return f"{text}. Check this machine's clock and the certificate's dates"
        return f"{text}. Give the certificate of the authority that signed it as mqtt.ca_file"
