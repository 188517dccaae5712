"""EPI on arrays: ramp sampling, the linear correction of its ghost, and a measure of what is left."""
