"""The caller's side of work on files and Ray datasets. It sees sums, and never a row."""
