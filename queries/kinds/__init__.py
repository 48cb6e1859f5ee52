"""The kinds of query that build on the engine's scores."""
