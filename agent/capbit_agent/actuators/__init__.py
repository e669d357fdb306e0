"""What applies a grant to something real.

`Governor` decides what to ask of a device and when, a `Driver` carries the call out, and
`Actuators` joins the two to the agent's loop.
"""
