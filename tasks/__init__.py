"""The stages, each a plain function, with the sources they read and the store they write."""
