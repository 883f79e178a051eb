"""The whole loop on a simulated participant."""
