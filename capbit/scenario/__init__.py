"""Reads scenarios and fleets: a site, its agents, and what happens to them."""
