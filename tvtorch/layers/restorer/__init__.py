"""`Restorer`: half-quadratic splitting with a learned prior, and the parts that it is made of."""
