"""What operators see of a control unit, and what they can change."""
