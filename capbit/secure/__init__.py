"""Sets up a site whose broker lets in only those who belong, and enrols its devices."""
