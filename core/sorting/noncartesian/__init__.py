"""Non-Cartesian readouts: radial, spiral and any other 2-D trajectory, and their stacks."""
