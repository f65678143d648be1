"""Match messages against criteria."""
