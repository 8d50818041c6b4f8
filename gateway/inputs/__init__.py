"""Buses, MQTT topics and tables in; readings out."""
