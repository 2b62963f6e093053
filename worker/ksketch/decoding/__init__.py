"""From the bytes of a record to the values of the fields that a job reads."""
