"""The third step: plans, which hold every decision about a picture, and the search for their weights."""
