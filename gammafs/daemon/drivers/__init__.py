"""The chips' sequences, waits and recovery, over ports that they are handed."""
