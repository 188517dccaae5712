"""What is done to samples before they are completed: noise, oversampling, EPI, delays, spikes and motion."""
