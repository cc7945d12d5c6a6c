"""Files, reports and plots."""
