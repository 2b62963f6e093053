"""`ksketch demo`: a real worker over generated web traffic."""
