"""From terms to a splitting, with no evaluation."""
