"""The FORA+ index: the stored endpoints of random walks."""
