"""From text to terms, transforms and splines."""
