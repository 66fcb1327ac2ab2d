"""From the numbers in a reading's cells to its value: units, the formula, and the warning of sentinels."""
