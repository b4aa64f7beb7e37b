"""The parts of `train.py`: recipes, data and the optimiser."""
