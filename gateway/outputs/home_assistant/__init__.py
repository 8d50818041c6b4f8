"""Home Assistant: the entities of each battery, and the slow topic that most of them read."""
