"""config/mosquitto-bridge.conf between two Mosquittos."""

from tests.support.broker import Broker, bridge_config
from tests.support.needs import wait_for


def test_the_queue_outlasts_a_killed_edge_and_the_centre_sees_it_go(tmp_path):
    def status():
        return subscriber.texts("fleet/van-7/bms/main/status")[-1:]

    centre = Broker(tmp_path / "centre", "allow_anonymous true")
    with Broker(tmp_path / "edge", bridge_config(tmp_path / "edge", centre.port)) as edge:
        gateway = edge.subscribe("unused").client
        gateway.publish("bms/main/status", "online", qos=1, retain=True)
        # The last is acknowledged only after those before it were saved.
        for text in [*map(str, range(50)), "last"]:
            gateway.publish("bms/main/state", text, qos=1).wait_for_publish(30)
        edge.kill()
        with centre:
            subscriber = centre.subscribe()
            edge.start()
            wait_for(lambda: subscriber.texts("/state")[:50] == list(map(str, range(50))))
            wait_for(lambda: "1" in subscriber.texts("/status") and status() == ["online"])
            edge.kill()
            wait_for(lambda: status() == subscriber.texts("van-7/bridge")[-1:] == ["0"])
            subscriber = centre.subscribe()
            assert wait_for(status) == ["0"]
            edge.start()
            wait_for(lambda: status() == ["online"])
