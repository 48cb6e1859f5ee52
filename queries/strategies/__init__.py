"""These modules answer one ranking query from the kernels; `planner.py` chooses among them."""
