"""From squared distances to verdicts. `ivcore.rules` lists the rules; their methods are here."""
