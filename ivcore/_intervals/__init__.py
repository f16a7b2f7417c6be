"""From records to an interval for each unit and variable, and how values are spread inside the intervals."""
