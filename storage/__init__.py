"""Edge files, snapshots, the update log and the result cache. Internal."""
