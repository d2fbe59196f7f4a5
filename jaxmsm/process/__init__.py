"""The model in continuous time: its named parameters, and one file for each of its parts."""
