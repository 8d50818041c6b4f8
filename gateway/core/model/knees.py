"""Where the knees of a cell's curve lie, from empty to full."""

EMPTIED_SOC = 0.02
"""A mild load takes the voltage this far down the lower knee only when the cell is empty."""
COLLAPSE_SOC = 0.07
"""Below this, a cell's voltage may fall at any speed."""
KNEES_SOC = 0.12, 0.92
"""Between these, no cell's curve is steep."""
CLEAR_OF_KNEES_SOC = 0.35, 0.85
"""The same with a margin, for a check that would otherwise withhold a knee from the learner."""
KNEE_FOOT_SOC = 0.94
"""A plateau's last knee begins above this."""
MILD_C = 20.0
"""In degC. A colder cell reaches a limit long before it is empty or full."""
