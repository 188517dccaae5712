"""From readouts to buffers: which image each belongs to, when a buffer is complete, and where each line goes."""
