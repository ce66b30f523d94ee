"""SGD, SAGA, SVRG and variants: one update, with a rule for its memory in each method's file."""
