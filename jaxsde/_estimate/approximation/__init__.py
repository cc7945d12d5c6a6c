"""Check, at a fit's estimate, a likelihood that comes from an approximate filter."""
