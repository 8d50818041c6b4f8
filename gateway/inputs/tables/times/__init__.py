"""Times as loggers, cyclers and spreadsheets write them, for logs, lab files and history alike."""
