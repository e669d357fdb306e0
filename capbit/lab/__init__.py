"""Experiments: the simulator, the demo, the optimum and the report."""
