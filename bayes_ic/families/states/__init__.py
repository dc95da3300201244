"""Models with several events, which differ only in how their tables give the states."""
