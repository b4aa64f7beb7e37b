"""What is trained and shipped: the networks, and the one format that their weights are stored in."""
