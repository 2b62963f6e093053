"""Gives expressions their values. `plan` turns a job's trees into steps. `program` runs those on the compiled
per-record path, and leaves all that is unusual to `operations`. `event_values` runs them in plain Python."""
