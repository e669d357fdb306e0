"""A scenario played for real, with a broker and a process for each agent."""
