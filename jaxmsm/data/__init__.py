"""From a file or a table to checked visits, a grid and design matrices."""
