"""The shares that a central optimiser would choose, as a yardstick."""
