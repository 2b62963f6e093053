"""What every other package builds on: kinds of option, field paths, decoded values and safe text."""
