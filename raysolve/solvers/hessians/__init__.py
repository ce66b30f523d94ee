"""The Hessian of the loss, as a matrix or as products, and solving with it."""
