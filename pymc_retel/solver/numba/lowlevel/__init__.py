"""Speed, and no statistics: vector instructions, memory layout and compiler settings."""
