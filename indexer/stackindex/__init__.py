"""The StackIndex: rooted spanning forests that are sampled once and adapted to each α."""
