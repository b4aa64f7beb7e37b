"""The loop, stopping and the gradient methods: how gradients flow."""
