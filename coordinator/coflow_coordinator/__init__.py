"""The coordinator: keeps the flow list, plans, and pushes timetables to agents."""
