"""The HTTP server. `processes.server` starts it, and `application` puts its routes together."""
