"""`raysolve.report`: fits and studies as one HTML page."""
