"""From any data frame to typed columns and levels."""
