"""From a table to checked visits, their design matrix, and their intervals on a grid."""
