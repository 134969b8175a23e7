"""Any library's table to numbers and factors, with the checks for data that was misread."""
