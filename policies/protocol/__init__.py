"""What a policy is: `Policy`, `Rule`, and the machinery of indices."""
