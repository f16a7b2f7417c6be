"""Which of a unit's records account for its move: the search for segments."""
