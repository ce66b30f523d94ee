"""The objective: its losses and penalties, the data that it sums over, and its gap. Private."""
