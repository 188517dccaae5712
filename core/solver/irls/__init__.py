"""ALOHA by iteratively reweighted least squares, which never forms the Hankel matrix. It starts in `problem`."""
