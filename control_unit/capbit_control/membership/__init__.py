"""Who belongs to the site, and which control unit runs it."""
