"""The accumulator's parts for readouts off the grid: radial, spiral and any other 2-D trajectory, and their stacks."""
