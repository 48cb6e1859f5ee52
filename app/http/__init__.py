"""The HTTP server: `server` runs it, `application` puts it together, `kinds` holds the queries."""
