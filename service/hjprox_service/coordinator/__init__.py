"""The process that claims jobs and drives them. It evaluates nothing itself."""
