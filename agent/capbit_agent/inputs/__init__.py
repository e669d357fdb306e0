"""What tells an agent about its surroundings: triggers, its device's usage, and live changes."""
