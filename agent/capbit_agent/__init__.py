"""The agent: its private cost, its policies, its state machine and its actuators."""
