"""The relaxed commitment problem: a master for the schedule, and cuts from each hour."""
