"""Proximal Newton, with its Hessian and its subproblem."""
