"""The two iterations, their step and stopping rules, and what they return."""
