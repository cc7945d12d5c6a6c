"""Many fits: Monte Carlo and the paper's scenarios."""
