"""The uniform electron gas."""
