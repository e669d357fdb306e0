"""What the agent and the control unit share: messages, topics, units, config and the link."""
