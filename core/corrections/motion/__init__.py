"""Lines that contradict the rest, as after a twitch or a dropout."""
