import json
import os
import pwd
import socket
import subprocess
import sys
import threading
from pathlib import Path

from paho.mqtt.client import CallbackAPIVersion, Client

from gateway.app.demo.broker import free_port
from tests.support.needs import find_program, program, wait_for

AMQTT = """
import asyncio, sys
from gateway.app.demo.broker import embedded_broker
async def main():
    async with embedded_broker(int(sys.argv[1])):
        await asyncio.Event().wait()
asyncio.run(main())
"""


def bridge_config(folder, centre_port, name="van-7"):
    """The shipped recipe, aimed at a local centre without TLS."""
    recipe = (Path(__file__).parents[2] / "config/mosquitto-bridge.conf").read_text()
    return f"allow_anonymous true\npersistence_location {folder}/\n" + (
        recipe.replace("centre.example:8883", f"127.0.0.1:{centre_port}")
        .replace("bridge_capath", "#")
        .replace("van-7", name)
    )


class Broker:
    """Mosquitto on a free loopback port. amqtt stands in for the plain case, but never in CI."""

    def __init__(self, folder, config=None, only_3_1_1=False):
        folder.mkdir()
        self.port, self.subscribers = free_port(), []
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._command = [sys.executable, "-c", AMQTT, str(self.port)]
        if not only_3_1_1 and (config or find_program("mosquitto") or os.environ.get("CI")):
            user = pwd.getpwuid(os.getuid()).pw_name
            (folder / "conf").write_text(
                f"user {user}\nmax_queued_messages 0\nlistener {self.port} 127.0.0.1\n"
                f"{config or 'allow_anonymous true'}\n"
            )
            self._command = [program("mosquitto"), "-c", folder / "conf"]

    def start(self):
        self.process = subprocess.Popen(self._command, stderr=subprocess.DEVNULL)
        wait_for(self._listens)

    def _listens(self):
        assert self.process.poll() is None, "the broker did not start"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def kill(self):
        self.process.kill()
        self.process.wait()

    def subscribe(self, topic="#", **options):
        self.subscribers.append(Subscriber(self.port, topic, **options))
        return self.subscribers[-1]

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        for subscriber in self.subscribers:
            subscriber.client.disconnect()
            subscriber.client.loop_stop()
        self.kill()


class Subscriber:
    def __init__(self, port, topic, persistent=False):
        self.messages = []
        subscribed = threading.Event()
        client = self.client = Client(
            CallbackAPIVersion.VERSION2, "checkpointer" * persistent, clean_session=not persistent
        )
        client.on_connect = lambda *_: client.subscribe(topic, qos=1)
        client.on_subscribe = lambda *_: subscribed.set()
        client.on_message = lambda _, __, message: self.messages.append(message)
        client.reconnect_delay_set(1, 1)
        client.connect("127.0.0.1", port)
        client.loop_start()
        wait_for(subscribed.is_set)

    def texts(self, suffix):
        return [m.payload.decode() for m in list(self.messages) if m.topic.endswith(suffix)]

    def payloads(self, suffix):
        return [json.loads(text) for text in self.texts(suffix)]
