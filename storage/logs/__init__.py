"""The update log, in SQLite or in Redis."""
