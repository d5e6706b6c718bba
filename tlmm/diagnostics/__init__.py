"""Who stands out, and how much they matter, on arrays and estimates."""
