"""Pictures of voltages, greys, a unit's record and a bus's trace."""
