"""Carries plans out: on a page, in tiles, over the pages of a picture, or on a store."""
