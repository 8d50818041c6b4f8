"""Delivery to an MQTT broker: the connection, the publisher and its limits."""
