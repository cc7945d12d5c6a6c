"""Fit continuous-time linear stochastic systems to noisy samples."""
