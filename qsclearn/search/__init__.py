"""Which starts of a hidden memory are tried, and when they are dropped."""
