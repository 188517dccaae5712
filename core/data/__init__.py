"""The values that a scan is made of: blocks of readouts, encodings, calibrations and findings; and the buffer."""
