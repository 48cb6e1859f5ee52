"""These modules answer the queries other than single rankings, by building on the engine."""
