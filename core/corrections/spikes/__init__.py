"""RF spikes."""
