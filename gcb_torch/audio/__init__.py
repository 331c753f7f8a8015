"""Sound in rooms: from samples to frequency bins and onsets, and from those to talkers."""
