"""The noise level that `WeightMaps` scales its maps by.

Stored networks were trained on exactly this reading, so it cannot follow the gauge.
"""
