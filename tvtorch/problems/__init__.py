"""What is minimised, in the form that solvers read: data terms, penalties on operators, and other energies."""
