"""Ways to answer one job from the kernels, and the planner that picks among them."""
