"""What completed k-space says about itself: its error. All of it works on the host."""
