"""The models along a regularization path: their scores, their charts and their log."""
