"""Local methods for energies that are not convex."""
