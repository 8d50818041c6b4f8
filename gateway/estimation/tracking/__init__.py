"""What a string's cells share: the median cell's SoC and capacity, and the sensor's offset.

It runs on rows of about a minute, as a bank of hypotheses, and so can leave any wrong state.
"""
