"""`raysolve.scale`: what more cores buy."""
