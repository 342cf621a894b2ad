"""State as plain data: what can be stored, under which names, and how a long loop is resumed."""
