"""TLS, logins and access lists on Mosquitto."""

import socket
import ssl
import subprocess
from pathlib import Path

import pytest

from gateway.outputs.config import Mqtt
from gateway.outputs.mqtt.connection import Connection
from tests.support.broker import Broker
from tests.support.daemons import daemon, logged, write_config
from tests.support.needs import program, wait_for


def certificate(name, signer=None):
    signed = (
        ["-CA", f"{signer}.pem", "-CAkey", f"{signer}.key", "-addext", "basicConstraints=CA:FALSE"]
        if signer
        else []
    )
    command = (
        f"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} -out "
        f"{name}.pem -keyout {name}.key"
    )
    extensions = ["-addext", "subjectAltName=IP:127.0.0.1" if signer else "keyUsage=keyCertSign"]
    subprocess.run(
        [program("openssl"), *command.split(), *extensions, *signed],
        check=True,
        capture_output=True,
    )


def test_tls_with_a_client_certificate_and_an_unknown_authority(tmp_path):
    for name, signer in (("ca", None), ("other", None), ("server", "ca"), ("client", "ca")):
        certificate(name, signer)
    tls = (
        f"cafile {tmp_path}/ca.pem\ncertfile {tmp_path}/server.pem\nkeyfile "
        f"{tmp_path}/server.key\nrequire_certificate true\nuse_identity_as_username true"
    )
    with Broker(tmp_path / "broker", tls) as broker:
        for authority, outcome in (
            ("other", "signed it as mqtt.ca_file"),
            ("ca", "connected to the broker"),
        ):
            files = (
                f'ca_file = "{authority}.pem"\ncert_file = "client.pem"\nkey_file = "client.key"'
            )
            with daemon(write_config(broker.url.replace("mqtt:", "mqtts:"), mqtt=files)):
                wait_for(lambda outcome=outcome: outcome in logged())


def test_certificates_made_as_in_mosquittos_manual_pass_python_3_13(tmp_path, monkeypatch):
    key = "-newkey rsa:2048 -nodes"
    for command in (
        f"req -x509 {key} -extensions v3_ca -subj /CN=ca -keyout ca.key -out ca.crt",
        f"req {key} -subj /CN=localhost -keyout server.key -out server.csr",
        "x509 -req -in server.csr -CA ca.crt -CAkey ca.key -CAcreateserial -out server.crt",
    ):
        subprocess.run([program("openssl"), *command.split()], check=True, capture_output=True)

    def as_in_3_13(default=ssl.create_default_context, **options):
        context = default(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    def shake_hands(context, name):
        with socket.create_connection(("127.0.0.1", broker.port)) as plain:
            context.wrap_socket(plain, server_hostname=name).close()

    monkeypatch.setattr(ssl, "create_default_context", as_in_3_13)
    ours = Connection(Mqtt(url="mqtts://localhost", ca_file="ca.crt"))._tls
    tls = f"certfile {tmp_path}/server.crt\nkeyfile {tmp_path}/server.key"
    with Broker(tmp_path / "broker", tls) as broker:
        shake_hands(ours, "localhost")
        for context, name in ((as_in_3_13(cafile="ca.crt"), "localhost"), (ours, "other")):
            with pytest.raises(ssl.SSLCertVerificationError):
                shake_hands(context, name)


@pytest.mark.parametrize("protocol", ["3.1.1", "5"])
def test_logins_and_refusals_are_named_and_the_password_never_shown(tmp_path, cli, protocol):
    subprocess.run(
        [program("mosquitto_passwd"), "-c", "-b", "passwords", "van", "right-horse"], check=True
    )
    Path("acl").write_text("user van\ntopic bms/p/status\n")
    Path("wrong").write_text("wrong-horse\n")
    Path("mqtt-password").write_text("right-horse\n")
    login = f'username = "van"\nprotocol = "{protocol}"\n'
    with Broker(
        tmp_path / "broker", f"password_file {tmp_path}/passwords\nacl_file {tmp_path}/acl"
    ) as broker:
        with daemon(config := write_config(broker.url, mqtt=login + 'password_file = "wrong"')):
            wait_for(lambda: "refused the login" in logged())
        assert "horse" not in cli("check", "--config", config, "--json").output
        with daemon(write_config(broker.url, mqtt=login), CREDENTIALS_DIRECTORY=str(tmp_path)):
            wait_for(
                lambda: (
                    ("the broker refuses" if protocol == "5" else "connected to the broker")
                    in logged()
                )
            )
    assert "horse" not in logged()


def test_a_brokers_own_certificate_is_trusted_under_any_name_and_no_other_is(tmp_path):
    """As on Venus OS, whose certificate is self-signed and names no address of the device."""
    for name in ("venus", "other"):
        command = f"req -x509 -newkey rsa:2048 -nodes -subj /CN={name} -keyout {name}.key"
        subprocess.run([program("openssl"), *command.split(), "-out", f"{name}.pem"], check=True)
    tls = f"allow_anonymous true\ncertfile {tmp_path}/venus.pem\nkeyfile {tmp_path}/venus.key"
    with Broker(tmp_path / "broker", tls) as broker:
        url = broker.url.replace("mqtt:", "mqtts:")
        with daemon(write_config(url, mqtt='server_cert_file = "other.pem"')):
            wait_for(lambda: "name it in server_cert_file" in logged())
        with daemon(write_config(url, mqtt='server_cert_file = "venus.pem"')):
            wait_for(lambda: "connected to the broker" in logged())
