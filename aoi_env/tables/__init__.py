"""Any file to a table: its rows for system tables, and a DataFrame for logs."""
