"""How far to trust a fit: uncertainty, diagnostics and selection."""
