"""A client of the WebSocket API of the Home Assistant at HA_URL."""

import json
import os
import threading
from itertools import count

from websockets.sync.client import connect

from tests.support.needs import wait_for


class HomeAssistant:
    def __init__(self):
        url = os.environ["HA_URL"].replace("http", "ws", 1) + "/api/websocket"
        self._socket, self._ids = connect(url, proxy=None, max_size=None), count(1)
        self._results, self._events = {}, {}
        self._socket.recv()
        self._socket.send(json.dumps({"type": "auth", "access_token": os.environ["HA_TOKEN"]}))
        assert json.loads(self._socket.recv())["type"] == "auth_ok"
        threading.Thread(target=self._receive, daemon=True).start()
        self._changes = self.subscribe("subscribe_events", event_type="state_changed")

    def _receive(self):
        for message in map(json.loads, self._socket):
            if message["type"] == "event":
                self._events[message["id"]].append(message["event"])
            else:
                self._results[message["id"]] = message

    def _ask(self, number, command, fields):
        self._socket.send(json.dumps({"id": number, "type": command} | fields))
        answer = wait_for(lambda: self._results.get(number))
        assert answer["success"], answer
        return answer["result"]

    def ask(self, command, **fields):
        return self._ask(next(self._ids), command, fields)

    def subscribe(self, command, **fields):
        """Returns a list that grows."""
        events = self._events[number := next(self._ids)] = []
        self._ask(number, command, fields)
        return events

    def history(self, entity_id):
        """Every state that the entity has had since this client connected."""
        changes = [event["data"] for event in list(self._changes)]
        return [c["new_state"] for c in changes if c["entity_id"] == entity_id and c["new_state"]]

    def states(self, entity_id):
        return [each["state"] for each in self.history(entity_id)]

    def state(self, entity_id):
        return [None, *self.states(entity_id)][-1]

    def device(self, name):
        devices = self.ask("config/device_registry/list")
        return next((device for device in devices if device["name"] == name), None)

    def entities(self, name):
        """The registry's entries for a device, by unique ID."""
        device_id = (self.device(name) or {"id": ""})["id"]
        entries = self.ask("config/entity_registry/list")
        return {entry["unique_id"]: entry for entry in entries if entry["device_id"] == device_id}

    def close(self):
        self._socket.close()
