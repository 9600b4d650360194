"""What a cheap second simulator is used for: to order the poll, and to find points for the true one."""
