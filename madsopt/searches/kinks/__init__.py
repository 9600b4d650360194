"""A bundle method for kinks, such as those of a worst case or a sum of absolute errors."""
