"""Snapshots: one version of an index, stored as a zarr group."""
