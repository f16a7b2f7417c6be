"""A random life of a monitored source, after each step of which the store's promises are checked.

`model` says what the store should hold, `sources` writes the records and the config, `steps` changes them at
random, `views` reads the store, and `checks` compares the two.
"""
