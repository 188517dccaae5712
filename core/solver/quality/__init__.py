"""What completed k-space says about itself: its noise and its error. All of it works on the host."""
