"""The gateway as an app of Home Assistant, under its Supervisor."""
