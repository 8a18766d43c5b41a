"""What any layer may use: checks of arguments, limits, words, progress and workers."""

VERSION = "0.1.0"
