"""The rows and the schedule for agents over time: a `Transition` of one continuous state."""
