"""RF spikes. `candidates` detects them; `outshining` leaves the strongest out, and `prediction` replaces the rest."""
