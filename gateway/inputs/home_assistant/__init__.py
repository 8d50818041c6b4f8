"""Home Assistant as a source, over its WebSocket API."""
