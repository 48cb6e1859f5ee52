"""The threads that run blocking work for the event loop."""
