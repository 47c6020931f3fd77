"""The coordinator starts and watches the agents, and merges, scores and reports their estimates."""
