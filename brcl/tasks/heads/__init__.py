"""The small networks that learn a task from representations, and how they are fitted."""
