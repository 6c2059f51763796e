"""Agents: each is one server that follows its timetable and owns its two links."""
