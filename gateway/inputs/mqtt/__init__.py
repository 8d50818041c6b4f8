"""Readings that another program publishes over MQTT: live, or from a recording."""
