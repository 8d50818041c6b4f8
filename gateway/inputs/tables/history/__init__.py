"""Tables of values already decoded: wide ones, Leaf Spy, Home Assistant, InfluxDB."""
