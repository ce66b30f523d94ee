"""SGD, SAGA, SVRG and their kin: one update, with a rule for its memory in each method's file."""
