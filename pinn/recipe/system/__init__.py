"""The rows and the schedule for equations as the user wrote them: a `System`."""
