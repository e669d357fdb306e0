"""The shipped state machines on virtual time, and the site that they steer."""
