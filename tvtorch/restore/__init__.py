"""Restoration with the parameters chosen from the data. The commands and their functions both run this.

1. `measure` says what a page is, in a `Measurement`.
2. `choose` picks a model for it, which `plans` turns into a `Plan`.
3. `run` carries the plan out: whole, in tiles, or streamed from a store. That gives a `Result`.
4. `check` compares the result with the data. If it fails, a more cautious plan runs.
"""
