"""From a file to a table: text, spreadsheets, Stata, SPSS, SAS, R and Arrow; cells and dates."""
