"""`capbit check`: what a file means, and what is wrong with it."""
