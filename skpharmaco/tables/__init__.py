"""Valid long tables: their schemas, columns, ids and dates."""
