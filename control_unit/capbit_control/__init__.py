"""The control unit: it adds up demands and answers with one bit per resource."""
