"""From completed k-space to images."""
