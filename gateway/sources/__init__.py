"""Where data comes from: live buses, logs and lab files."""
